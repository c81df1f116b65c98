//go:build kernel

// Opener ends a volume's block device as a stop of its service does, and meanwhile
// keeps opening and closing it, as udev and LVM may.
//
//	opener NAME
package main

import (
	"log"
	"os"
	"time"

	"stld/internal/disks"
)

func main() {
	found, err := disks.FindNamed(os.Args[1])
	if err != nil || len(found) == 0 {
		log.Fatal("no block device: ", err)
	}
	go func() {
		for range time.Tick(time.Millisecond) {
			if file, err := os.Open(found[0].Path()); err == nil {
				_ = file.Close()
			}
		}
	}()
	if err := found[0].DisconnectIfUnused(); err != nil {
		log.Fatal(err)
	}
	time.Sleep(200 * time.Millisecond)
}
