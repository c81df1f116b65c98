package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"stld/internal/cli"
	"stld/internal/units"
	"stld/stl/client"
)

// transferBytes is the size of the requests of read and write.
const transferBytes = units.MiB

func readCommand() *cobra.Command {
	var offset, length units.Size
	cmd := &cobra.Command{
		Use:   "read [NAME]",
		Short: "Copy a range of the volume to standard output",
		Long:  "Copy a range of the volume, at any offset and of any length, to standard output.",
		Example: `  stlctl read --length 6
  stlctl read archive --offset 1GiB --length 4KiB | hexdump -C
  stlctl read archive > whole.img`,
	}
	t := targetOf(cmd)
	cmd.Flags().Var(&offset, "offset", "where to start")
	cmd.Flags().Var(&length, "length", "how much to read; by default, to the end")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		toEnd := !cmd.Flags().Changed("length")
		if toEnd && cli.IsTerminal(cmd.OutOrStdout()) {
			return cli.Usage(errors.New("that would print the whole volume on the terminal. Give --length, or redirect the output"))
		}
		return t.withVolume(cmd.Context(), func(v *client.Volume) error {
			if toEnd {
				length = max(0, units.Size(v.Size())-offset)
			}
			if err := checkRange(v, int64(offset), int64(length)); err != nil {
				return err
			}
			buffer := make([]byte, transferBytes)
			for at, end := int64(offset), int64(offset+length); at < end; {
				n, err := v.ReadAt(buffer[:min(end-at, transferBytes-at%transferBytes)], at)
				if err != nil {
					return fmt.Errorf("cannot read the volume at offset %d: %w. See stlctl status", at, err)
				}
				if _, err := cmd.OutOrStdout().Write(buffer[:n]); err != nil {
					return err
				}
				at += int64(n)
			}
			return nil
		})
	}
	return cmd
}

func checkRange(v *client.Volume, offset, length int64) error {
	if offset > v.Size() {
		return fmt.Errorf("offset %d lies past the end of the volume, which has %d bytes. Choose a range inside it", offset, v.Size())
	}
	if offset > v.Size()-length {
		return fmt.Errorf("%d bytes at offset %d pass the end of the volume, which has %d. Choose a range inside it", length, offset, v.Size())
	}
	return nil
}

// withVolume runs a job on a connection to the volume. It returns as soon as ctx
// ends, since the job may be waiting for a pipe or a terminal.
func (t *target) withVolume(ctx context.Context, job func(*client.Volume) error) error {
	d, err := t.daemon(ctx)
	if err != nil {
		return err
	}
	v, err := client.Dial(ctx, d.status.Socket)
	if err != nil {
		return err
	}
	defer func() { _ = v.Close() }() // the job has flushed what it wrote
	done := make(chan error, 1)
	go func() { done <- job(v) }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}
