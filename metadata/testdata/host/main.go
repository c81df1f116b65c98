// Host is a program that uses a Folder as a library.
package main

import (
	"fmt"
	"log"

	"stld/metadata"
	"stld/metadata/testdata/host/settings"
)

func main() {
	folder := metadata.Folder{Dir: settings.Dir}
	if err := folder.Save(func() ([]metadata.Page, metadata.Checkpoint, bool, error) {
		return []metadata.Page{{Number: 7, Data: []byte("data")}}, metadata.Checkpoint{}, true, nil
	}); err != nil {
		log.Fatal(err)
	}
	if err := folder.Load(func(metadata.Checkpoint) error { return nil }, func(p metadata.Page) error {
		_, err := fmt.Printf("page %d holds %s\n", p.Number, p.Data)
		return err
	}); err != nil {
		log.Fatal(err)
	}
}
