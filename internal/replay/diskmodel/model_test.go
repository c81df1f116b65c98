package diskmodel

import (
	"math"
	"math/rand/v2"
	"testing"
)

// The expected times come from a separate implementation of the model, in
// Python, that was given the same commands.
func TestModelAgreesWithReference(t *testing.T) {
	for _, c := range []struct {
		name                        string
		seed, spanBlocks, maxBlocks int64
		kinds                       string
		want                        float64
	}{
		{"long seeks", 1, 1 << 29, 16, "RW", 30.751087309982886},
		{"overlaps and cache hits", 2, 512, 32, "RWW", 5.079850783188901},
		{"cache fills by bytes", 3, 1 << 16, 1024, "RWWW", 68.7129849458488},
		{"flushes and zone commands", 4, 4096, 64, "RRWWWWFZ", 18.42023089370753},
		{"queues on both sides of deep", 5, 1 << 16, 4, "WWWWWWWWWWWWWWWF", 12.744220802020127},
	} {
		below := func(n int64) int64 {
			c.seed = c.seed * 48271 % math.MaxInt32
			return c.seed % n
		}
		m := New(1 << 42)
		m.Read(1<<40, 4096)
		m.Write(1<<41, 4096)
		m.Flush()
		m.Reset()
		for range 5000 {
			kind := c.kinds[below(int64(len(c.kinds)))]
			offset, length := below(c.spanBlocks)*4096, (1+below(c.maxBlocks))*4096
			switch kind {
			case 'R':
				m.Read(offset, length)
			case 'W':
				m.Write(offset, length)
			case 'F':
				m.Flush()
			case 'Z':
				m.ZoneCommand()
			}
		}
		m.Settle()
		wantSeconds(t, c.name, m.Seconds(), c.want)
	}
}

func TestOnlyAFlushCostsATurn(t *testing.T) {
	for _, c := range []struct {
		name   string
		length int64
		then   func(*Model)
		want   float64
	}{
		{"a flush", 4096, (*Model).Flush, turnSeconds},
		{"settling", 4096, (*Model).Settle, 0},
		{"a cache that fills", maxCachedBytes, func(*Model) {}, 0},
	} {
		m := New(1 << 42)
		m.Write(0, c.length)
		c.then(m)
		m.Read(c.length, 4096)
		wantSeconds(t, c.name, m.Seconds()-float64(c.length+4096)/bytesPerSecond, c.want)
	}
}

func wantSeconds(t *testing.T, what string, got, want float64) {
	t.Helper()
	if math.Abs(got-want) > 1e-9 {
		t.Errorf("%s: %v s, want %v s", what, got, want)
	}
}

func BenchmarkModel(b *testing.B) {
	m, random := New(1<<44), rand.New(rand.NewPCG(1, 1))
	for i := 0; b.Loop(); i++ {
		if offset := random.Int64N(1<<32) * 4096; i%2 == 0 {
			m.Read(offset, 4096)
		} else {
			m.Write(offset, 4096)
		}
	}
}
