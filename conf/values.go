package conf

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"stld/internal/units"
)

const (
	blockBytes   = 4 * units.KiB
	maxZoneBytes = 4 * units.GiB
)

// A setter checks the value of one key, and stores it. It gets the value as
// text, so a number means the same in quotes and without.
type setter func(text string) error

// UnmarshalTOML lets the decoder call the setter, and add the line to its error.
func (set setter) UnmarshalTOML(value any) error {
	switch v := value.(type) {
	case string:
		return set(strings.TrimSpace(v))
	case float64:
		return set(strconv.FormatFloat(v, 'f', -1, 64))
	case int64, bool:
		return set(fmt.Sprint(v))
	}
	return errors.New("takes a single value, not a list, table or date")
}

func choice(field *string, allowed ...string) setter {
	return func(text string) error {
		*field = strings.ToLower(text)
		if !slices.Contains(allowed, *field) {
			return fmt.Errorf("%q is not one of %s", text, strings.Join(allowed, ", "))
		}
		return nil
	}
}

func boolean(field *bool) setter {
	return func(text string) (err error) {
		if *field, err = strconv.ParseBool(text); err != nil {
			return fmt.Errorf("%q is neither true nor false", text)
		}
		return nil
	}
}

func positive(field *int, most int) setter {
	return func(text string) (err error) {
		if *field, err = strconv.Atoi(text); err != nil || *field < 1 || *field > most {
			return fmt.Errorf("%q is not a whole number from 1 to %d", text, most)
		}
		return nil
	}
}

func fraction(field *float64) setter {
	return func(text string) error {
		if f, err := strconv.ParseFloat(text, 64); err == nil && f >= 0 && f <= 1 {
			*field = f
			return nil
		}
		return fmt.Errorf("%q is not a number from 0 to 1, such as 0.5", text)
	}
}

func duration(field *time.Duration, least, most time.Duration) setter {
	return func(text string) (err error) {
		if *field, err = time.ParseDuration(strings.ToLower(strings.ReplaceAll(text, " ", ""))); err != nil {
			return fmt.Errorf(`%q is not a time; give it a unit up to hours, as in "500ms", "30s", "2m" or "24h"`, text)
		}
		if *field < least || *field > most {
			return fmt.Errorf("%q is not a time from %v to %gh", text, least, most.Hours())
		}
		return nil
	}
}

func size(field *int64, least, most units.Size) setter {
	return func(text string) error {
		n, err := units.ParseSize(text)
		if err == nil && (n < least || n > most) {
			return fmt.Errorf("%q is not a size from %v to %v", text, least, most)
		}
		*field = int64(n)
		return err
	}
}

// zeroOrSize refuses a size below one block, which is a number that lost its unit.
func zeroOrSize(field *int64) setter {
	return func(text string) error {
		if err := size(field, 0, 1024*units.TiB)(text); err != nil || *field == 0 || *field >= blockBytes {
			return err
		}
		return fmt.Errorf(`%q is less than one block; use 0, or a size from 4KiB up, such as "64MiB"`, text)
	}
}

func blocks(field *int64) setter {
	return func(text string) error {
		if err := size(field, blockBytes, maxZoneBytes)(text); err != nil || *field%blockBytes == 0 {
			return err
		}
		return fmt.Errorf("%q is %d bytes, which is not a multiple of 4KiB (KiB and MiB are binary, kB and MB decimal)", text, *field)
	}
}

func blocksOrZone(field *int64) setter {
	return func(text string) error {
		if strings.EqualFold(text, "zone") {
			*field = WholeZone
		} else if err := blocks(field)(text); err != nil {
			return fmt.Errorf(`%w; "zone" is allowed too`, err)
		}
		return nil
	}
}

func sectorSize(field *int) setter {
	return func(text string) error {
		n, err := units.ParseSize(text)
		if err != nil || n != 512 && n != 4096 {
			return fmt.Errorf("%q is neither 512 nor 4096", text)
		}
		*field = int(n)
		return nil
	}
}

// filePath makes a path absolute, from dir or, after "~/", from the user's home.
func filePath(field *string, dir string) setter {
	return func(text string) error {
		switch {
		case text == "true" || text == "false" || strings.ContainsRune(text, 0):
			return fmt.Errorf("%q is not a path; name a file, or leave the key out", text)
		case text == "" || filepath.IsAbs(text):
			*field = text
		case strings.HasPrefix(text, "~/"):
			home, err := os.UserHomeDir()
			if err != nil {
				return fmt.Errorf("cannot expand %q: %w; write the whole path", text, err)
			}
			*field = filepath.Join(home, text[1:])
		default:
			*field = filepath.Join(dir, text)
		}
		return nil
	}
}

var identityPattern = regexp.MustCompile(`^(?i:[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12})?$`)

func identity(field *string) setter {
	return func(text string) error {
		if !identityPattern.MatchString(text) {
			return fmt.Errorf(`%q is not a volume's identity; copy "volume" from stlctl status --json`, text)
		}
		*field = strings.ToLower(text)
		return nil
	}
}

func group(field *string) setter {
	return func(text string) error {
		if strings.ContainsAny(text, ":,\t\n") {
			return fmt.Errorf(`%q is not the name or number of one group, such as "disk"`, text)
		}
		*field = text
		return nil
	}
}

func address(field *string) setter {
	return func(text string) error {
		_, port, err := net.SplitHostPort(text)
		if err == nil {
			_, err = strconv.ParseUint(port, 10, 16)
		}
		if err != nil && text != "" {
			return fmt.Errorf(`%q is not a host and a port, such as "127.0.0.1:9733"`, text)
		}
		*field = text
		return nil
	}
}
