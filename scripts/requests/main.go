// Requests prints the reads and writes of a trace or a built-in workload, for scripts/papers:
// a line for each, with its kind, its first 4 KiB block and its number of blocks.
package main

import (
	"bufio"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"

	"stld/internal/replay/trace"
	"stld/zbd"
)

func main() {
	log.SetFlags(0)
	path := flag.String("trace", "", "the trace `FILE`")
	disk := flag.String("disk", "", "the disk's `NAME`, in a trace of several")
	workload := flag.String("workload", "", "the `NAME` of a built-in workload, in place of a trace")
	span := flag.Int64("span", 8<<30, "the `BYTES` that the workload covers")
	count := flag.Int64("requests", 200_000, "the workload has `N` requests")
	flag.Parse()

	var source trace.Source
	var err error
	if *workload != "" {
		const seed = 1
		source, err = trace.Synthetic(*workload, *span, *count, seed)
	} else {
		source, err = trace.Open(*path, trace.Options{Disk: *disk})
	}
	if err == nil {
		err = list(source, bufio.NewWriter(os.Stdout))
	}
	if err != nil {
		log.Fatal(err)
	}
}

func list(source trace.Source, out *bufio.Writer) error {
	for {
		r, err := source.Next()
		if errors.Is(err, io.EOF) {
			return out.Flush()
		}
		if err != nil {
			return err
		}
		if r.Op != trace.Read && r.Op != trace.Write {
			continue
		}
		first, end := r.Offset/zbd.BlockSize, (r.Offset+r.Length+zbd.BlockSize-1)/zbd.BlockSize
		if _, err := fmt.Fprintln(out, r.Op, first, end-first); err != nil {
			return err
		}
	}
}
