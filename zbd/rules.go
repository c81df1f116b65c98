package zbd

import "fmt"

func refused(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrRefused, fmt.Sprintf(format, args...))
}

// checkRange enforces what every Disk asks of a read or write.
func checkRange(offset int64, length int, sizeBytes int64) error {
	switch {
	case offset%BlockSize != 0 || length%BlockSize != 0:
		return refused("%d bytes at %d are not aligned to %d bytes", length, offset, BlockSize)
	case offset < 0 || offset >= sizeBytes || int64(length) > sizeBytes-offset:
		return refused("%d bytes at %d lie outside the device's %d bytes", length, offset, sizeBytes)
	}
	return nil
}

// checkZoneRange enforces what every Device asks of a read or write.
func (g Geometry) checkZoneRange(offset int64, length int, sizeBytes int64) error {
	if err := checkRange(offset, length, sizeBytes); err != nil {
		return err
	}
	if offset%g.ZoneBytes+int64(length) > g.ZoneBytes {
		return refused("%d bytes at %d cross the end of zone %d", length, offset, offset/g.ZoneBytes)
	}
	return nil
}

func (g Geometry) checkZone(zone int) error {
	if zone < 0 || zone >= g.Zones {
		return refused("there is no zone %d among the device's %d", zone, g.Zones)
	}
	return nil
}

// reportable cuts zones to those that the device has from zone number first on.
func (g Geometry) reportable(first int, zones []Zone) ([]Zone, error) {
	if first < 0 || first > g.Zones {
		return nil, g.checkZone(first)
	}
	return zones[:min(len(zones), g.Zones-first)], nil
}
