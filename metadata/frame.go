package metadata

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
)

// A Folder and its worker exchange frames: a page number, a length and data.
const (
	checkpointFrame = -1
	endFrame        = -2

	frameHeadBytes  = 8 + 4
	maxFrameBytes   = 128 << 10 // of data
	pipeBufferBytes = 64 << 10
)

var errWorkerGone = errors.New("the worker that runs Badger stopped early")

// writeFrame leaves any error in w, for its Flush to report.
func writeFrame(w *bufio.Writer, p Page) {
	head := binary.LittleEndian.AppendUint64(w.AvailableBuffer(), uint64(p.Number))
	_, _ = w.Write(binary.LittleEndian.AppendUint32(head, uint32(len(p.Data))))
	_, _ = w.Write(p.Data)
}

type frameReader struct {
	r   io.Reader
	buf [maxFrameBytes]byte
}

// next returns a frame that is valid until the next call.
func (f *frameReader) next() (Page, error) {
	if _, err := io.ReadFull(f.r, f.buf[:frameHeadBytes]); err != nil {
		return Page{}, errWorkerGone
	}
	number, length := int64(binary.LittleEndian.Uint64(f.buf[:])), binary.LittleEndian.Uint32(f.buf[8:])
	if length > maxFrameBytes {
		return Page{}, errPage
	}
	if _, err := io.ReadFull(f.r, f.buf[:length]); err != nil {
		return Page{}, errWorkerGone
	}
	return Page{int(number), f.buf[:length]}, nil
}

func encodeCheckpoint(c Checkpoint) []byte {
	data, _ := binary.Append(nil, binary.LittleEndian, c) // cannot fail: c has a fixed size
	return data
}

func decodeCheckpoint(data []byte) (c Checkpoint, err error) {
	_, err = binary.Decode(data, binary.LittleEndian, &c)
	return c, err
}
