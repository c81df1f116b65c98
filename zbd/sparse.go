package zbd

import (
	"bytes"
	"os"

	"golang.org/x/sys/unix"
)

// zeros is the shortest run that is worth a hole.
var zeros [64 << 10]byte

// writeSparse is WriteAt, but leaves holes for long runs of zeros. Cleaning pads
// a band with zeros up to its last block, and a few scattered writes to a 15 TB
// disk must not fill the file system under it.
func writeSparse(f *os.File, p []byte, offset int64) error {
	for len(p) > 0 {
		hole, n := bytes.HasPrefix(p, zeros[:]), min(len(p), len(zeros))
		for n < len(p) && bytes.HasPrefix(p[n:], zeros[:]) == hole {
			n = min(len(p), n+len(zeros))
		}
		if !hole || unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, int64(n)) != nil {
			if _, err := f.WriteAt(p[:n], offset); err != nil {
				return err
			}
		}
		p, offset = p[n:], offset+int64(n)
	}
	return nil
}
