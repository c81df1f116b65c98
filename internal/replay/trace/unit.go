package trace

import (
	"fmt"
	"strings"
)

// A unit is what an offset or a length counts, as a power of two of bytes.
type unit uint

const (
	inBytes   unit = 0
	inSectors unit = 9
	inBlocks  unit = 12
)

func (u unit) bytes() int64 { return 1 << u }

// A scale is the unit of a column.
type scale struct {
	unit
	// certain is set if the user or the format itself vouches for the unit.
	certain bool
}

// override takes the unit that the user gave with a flag, if any.
func (s *scale) override(flag, name string) error {
	if name == "" {
		return nil
	}
	u, known := map[string]unit{"bytes": inBytes, "sectors": inSectors, "blocks": inBlocks}[strings.ToLower(name)]
	if !known {
		return fmt.Errorf("unknown unit %q; %s takes bytes, sectors (512 bytes) or blocks (4 KiB)", name, flag)
	}
	*s = scale{unit: u, certain: true}
	return nil
}
