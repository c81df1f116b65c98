package cleaner

// Need is how urgently one resource wants cleaning.
type Need struct {
	Clean bool
	// Pressure rises from 0 at the high watermark to 1 where a write would have to wait.
	Pressure float64
	Fill     float64
}
