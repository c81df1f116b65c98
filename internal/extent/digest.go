package extent

// Digest is a hash of the place of every block, and of the notes. It does not
// depend on how the blocks are cut into extents, nor on the order of the changes.
func (m *Map) Digest() uint64 { return m.digest }

// Mix scatters the bits of a number. It is the finalizer of SplitMix64, and part of the format.
func Mix(n uint64) uint64 {
	n += 0x9e3779b97f4a7c15
	n = (n ^ n>>30) * 0xbf58476d1ce4e5b9
	n = (n ^ n>>27) * 0x94d049bb133111eb
	return n ^ n>>31
}

// digestOf is such that the digests of an extent's parts add up to its own.
func digestOf(e Extent) uint64 {
	shift := uint64(e.Place) << 48
	if e.Place.Stored() {
		shift = uint64(e.Place) - uint64(e.Start)
	}
	return (Mix(shift) | 1) * (Mix(uint64(e.End())) - Mix(uint64(e.Start)))
}

func digestOfNote(number int, value uint32) uint64 {
	if value == 0 {
		return 0
	}
	return Mix(uint64(number)<<32 | uint64(value))
}
