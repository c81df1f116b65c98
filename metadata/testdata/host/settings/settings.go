// Package settings has an init function that needs its environment, prints, and can run only once.
package settings

import (
	"fmt"
	"os"
)

// Dir is the program's folder.
var Dir = os.Getenv("HOST_DIR")

func init() {
	fmt.Println("starting")
	if Dir == "" {
		panic("HOST_DIR is not set")
	}
	if err := os.Mkdir(Dir+"/lock", 0o700); err != nil {
		panic(err)
	}
}
