package blockio

import "sync"

// buffers lends a fixed number of buffers, the warmest first.
type buffers struct {
	bytes int
	mu    sync.Mutex
	freed sync.Cond
	free  [][]byte
}

func newBuffers(mem []byte, count, bytes int) *buffers {
	b := &buffers{bytes: bytes}
	b.freed.L = &b.mu
	for i := range count {
		b.free = append(b.free, mem[i*bytes:][:bytes])
	}
	return b
}

func (b *buffers) take() []byte {
	b.mu.Lock()
	defer b.mu.Unlock()
	for len(b.free) == 0 {
		b.freed.Wait()
	}
	buf := b.free[len(b.free)-1]
	b.free = b.free[:len(b.free)-1]
	return buf
}

func (b *buffers) give(buf []byte) {
	b.mu.Lock()
	b.free = append(b.free, buf)
	b.mu.Unlock()
	b.freed.Signal()
}
