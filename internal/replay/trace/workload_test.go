package trace

import (
	"slices"
	"testing"
)

func generate(t *testing.T, name string, volumeBytes, count int64, seed uint64) []Request {
	t.Helper()
	source, err := Synthetic(name, volumeBytes, count, seed)
	if err != nil {
		t.Fatal(err)
	}
	requests, err := drain(source)
	if done, total := source.Progress(); err != nil || int64(len(requests)) != count || done != count || total != count {
		t.Fatalf("%s gave %d requests of %d, at %d of %d: %v", name, len(requests), count, done, total, err)
	}
	return requests
}

func TestWorkloadsFitTheVolumeAndRepeat(t *testing.T) {
	for _, w := range Workloads() {
		for _, volumeBytes := range []int64{minVolumeBytes, 1e8 + 1, 15e12, MaxEndBytes} {
			requests := generate(t, w.Name, volumeBytes, 10000, 1)
			for _, r := range requests {
				if !isInside(r, volumeBytes) || (r.Offset|r.Length)%blockBytes != 0 {
					t.Fatalf("%s on %d bytes, seed 1: %v", w.Name, volumeBytes, r)
				}
			}
			if !slices.Equal(requests, generate(t, w.Name, volumeBytes, 10000, 1)) {
				t.Errorf("%s does not repeat with seed 1", w.Name)
			}
		}
	}
}

func TestWorkloadsHaveTheirCharacter(t *testing.T) {
	const count = 20000
	for _, c := range []struct {
		name                   string
		ops                    int
		minRepeats, maxRepeats int
	}{
		{"uniform-4k", 1, 0, count / 100},
		{"hot-cold", 2, count / 4, count * 3 / 4},
		{"filesystem", 4, count / 4, count * 3 / 4},
	} {
		requests := generate(t, c.name, 1<<40, count, 1)
		ops, offsets := map[Op]bool{}, map[int64]bool{}
		for _, r := range requests {
			ops[r.Op], offsets[r.Offset] = true, true
		}
		if repeats := count - len(offsets); len(ops) != c.ops || repeats < c.minRepeats || repeats > c.maxRepeats {
			t.Errorf("%+v, seed 1: got %v and %d repeated offsets", c, ops, repeats)
		}
		if slices.Equal(requests, generate(t, c.name, 1<<40, count, 2)) {
			t.Errorf("%s is the same with seeds 1 and 2", c.name)
		}
	}
	for i, r := range generate(t, "stream-4", 1<<40+12345, 100, 1) {
		if want := (Request{Write, int64(i%4)<<38 + int64(i/4)<<20, 1 << 20}); r != want {
			t.Fatalf("request %d of stream-4 is %v, want %v", i, r, want)
		}
	}
}

func TestImpossibleWorkloadsAreRefused(t *testing.T) {
	for _, c := range []struct {
		name                  string
		volumeBytes, requests int64
	}{{"random", 1 << 30, 1}, {"stream-1", 4096, 1}, {"stream-1", 1 << 30, -1}} {
		if _, err := Synthetic(c.name, c.volumeBytes, c.requests, 1); err == nil {
			t.Errorf("%+v was accepted", c)
		}
	}
}
