package main

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"stld/internal/units"
	"stld/stl/client"
)

func writeCommand() *cobra.Command {
	var offset, length units.Size
	cmd := &cobra.Command{
		Use:   "write [NAME]",
		Short: "Copy standard input to a range of the volume",
		Long: `Copy standard input to the volume, at any offset and of any length, and make it
durable. Like dd, it overwrites what is there: never aim it at a mounted volume.`,
		Example: `  echo hello | stlctl write
  stlctl write archive --offset 1GiB < part.img`,
	}
	t := targetOf(cmd)
	cmd.Flags().Var(&offset, "offset", "where to start")
	cmd.Flags().Var(&length, "length", "the most to write; by default, all the input")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		in := cmd.InOrStdin()
		known := bytesLeft(in)
		if cmd.Flags().Changed("length") {
			in, known = io.LimitReader(in, int64(length)), int64(length)
		}
		return t.withVolume(cmd.Context(), func(v *client.Volume) error {
			if v.ReadOnly() {
				return errors.New("the volume is read-only. See stlctl status")
			}
			if err := checkRange(v, int64(offset), known); err != nil {
				return err
			}
			written, err := copyIn(v, int64(offset), in)
			if err = errors.Join(err, v.Flush()); err != nil {
				return fmt.Errorf("stopped after %s: %w", counted(written, "byte"), err)
			}
			if meterOf(cmd).out == nil {
				return nil
			}
			return say(cmd, "Wrote %s at offset %d", counted(written, "byte"), offset)
		})
	}
	return cmd
}

// bytesLeft is what a plain file still has to give, and 0 for any other input.
func bytesLeft(in io.Reader) int64 {
	f, ok := in.(*os.File)
	if !ok {
		return 0
	}
	info, statErr := f.Stat()
	at, seekErr := f.Seek(0, io.SeekCurrent)
	if statErr != nil || seekErr != nil || !info.Mode().IsRegular() {
		return 0
	}
	return max(0, info.Size()-at)
}

func copyIn(v *client.Volume, offset int64, in io.Reader) (written int64, err error) {
	for buffer := make([]byte, transferBytes); ; {
		at := offset + written
		n, readErr := io.ReadFull(in, buffer[:transferBytes-at%transferBytes])
		fits := min(int64(n), v.Size()-at)
		if _, err := v.WriteAt(buffer[:fits], at); err != nil {
			return written, err
		}
		switch written += fits; {
		case fits < int64(n):
			return written, fmt.Errorf("the input passes the end of the volume, which has %d bytes", v.Size())
		case errors.Is(readErr, io.EOF) || errors.Is(readErr, io.ErrUnexpectedEOF):
			return written, nil
		case readErr != nil:
			return written, readErr
		}
	}
}
