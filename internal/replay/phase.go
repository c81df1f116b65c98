package replay

// Phase is the fill or the churn of the workload files.
type Phase struct {
	Seconds        float64 `json:"seconds"`
	OfConventional float64 `json:"of_conventional"`
	MaxSeconds     float64 `json:"max_seconds"` // of one request
	WrittenBytes   int64   `json:"written_bytes"`
	// WriteAmplification includes the work of idle time. It is 0 for the conventional disk.
	WriteAmplification float64 `json:"write_amplification"`
}

// totals are a run's sums up to one moment.
type totals struct {
	seconds                          float64
	writtenBytes, deviceWrittenBytes int64
}

func (r *runner) totals() totals {
	return totals{r.busy, r.writtenBytes, r.deviceWrittenBytes()}
}

func (r *runner) deviceWrittenBytes() int64 {
	if w := r.target.work(); w != nil {
		return w.DeviceWrittenBytes
	}
	return 0
}

// endPhase closes the phase that the requests so far belong to.
func (r *runner) endPhase(last bool) {
	from, to := r.phaseStart, r.totals()
	written := to.writtenBytes - from.writtenBytes
	r.phases = append(r.phases, Phase{
		Seconds: to.seconds - from.seconds, MaxSeconds: r.phaseLongest, WrittenBytes: written,
		WriteAmplification: ratio(to.deviceWrittenBytes-from.deviceWrittenBytes, written),
	})
	r.phaseStart, r.phaseLongest = to, 0
	if r.timed != nil && !last {
		r.restartTimed()
	}
}

// phase returns nil for one that the run did not reach.
func (r *runner) phase(index int, conventional *runner) *Phase {
	if index >= len(r.phases) {
		return nil
	}
	p := r.phases[index]
	p.OfConventional = ratio(p.Seconds, conventional.phases[index].Seconds)
	return &p
}
