package stl

import "stld/internal/extent"

// ReadAt reads len(p) bytes.
func (v *Volume) ReadAt(p []byte, offset int64) (int, error) {
	err := v.begin(offset, int64(len(p)))
	done := 0
	for done < len(p) && err == nil {
		at, rest := offset+int64(done), p[done:]
		block, inside := extent.Block(at/blockSize), int(at%blockSize)
		n := len(rest) / blockSize * blockSize
		if inside != 0 || n == 0 {
			n, err = v.readSectors(rest, block, inside)
		} else {
			err = v.readThrough(rest[:n], block)
		}
		if err == nil {
			done += n
		}
	}
	v.counts.hostRead.Add(int64(done))
	if v.readCache != nil && v.readCache.CountRequest() {
		v.background.wake()
	}
	return done, err
}

func (v *Volume) readSectors(p []byte, block extent.Block, inside int) (int, error) {
	whole := <-v.freePartials
	defer func() { v.freePartials <- whole }()
	if err := v.readThrough(whole.buf, block); err != nil {
		return 0, err
	}
	return copy(p, whole.buf[inside:]), nil
}

func (v *Volume) readThrough(p []byte, first extent.Block) error {
	if v.readCache != nil {
		return v.readCache.Read(p, first)
	}
	return v.log.Read(p, first)
}

// Allocated describes the run of bytes at offset: data, or a hole that reads as
// zeros. Zeros that cleaning has written out count as data.
func (v *Volume) Allocated(offset, length int64) (run int64, data bool, err error) {
	if err := v.begin(offset, length); err != nil || length == 0 {
		return 0, false, err
	}
	end, data, err := v.log.Allocated(extent.Block(offset/blockSize), extent.Block((offset+length+blockSize-1)/blockSize))
	if err != nil {
		return 0, false, err
	}
	return min(length, int64(end)*blockSize-offset), data, nil
}
