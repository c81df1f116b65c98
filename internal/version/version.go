// Package version names the build.
package version

import (
	"runtime/debug"
	"strings"
)

// Version is set by the linker for a release: -X stld/internal/version.Version=1.2.3.
var Version string

// String is the release, or else what the Go tool knew of the source.
func String() string {
	if Version != "" {
		return Version
	}
	if info, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(info.Main.Version, "v") {
		return info.Main.Version[1:]
	}
	return "development"
}
