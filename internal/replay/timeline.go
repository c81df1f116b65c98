package replay

// maxPoints bounds a timeline. It is even.
const maxPoints = 256

// timeline has a point for every stride requests. When it is full, it joins
// its points in pairs and doubles the stride.
type timeline struct {
	points   []Point
	stride   int64
	requests int64
	longest  float64 // since the last point
}

// add counts a request, and reports whether a point is due.
func (t *timeline) add(latency float64) bool {
	t.requests++
	t.longest = max(t.longest, latency)
	return t.requests&(t.stride-1) == 0
}

// mark adds a point. Waited is the sum of all latencies so far.
func (t *timeline) mark(seconds, waited, cacheFill float64) {
	t.points = append(t.points, Point{Requests: t.requests, Seconds: seconds, MaxSeconds: t.longest, CacheFill: cacheFill, waited: waited})
	if t.longest = 0; len(t.points) < maxPoints {
		return
	}
	for i := range maxPoints / 2 {
		first, second := t.points[2*i], t.points[2*i+1]
		second.MaxSeconds = max(first.MaxSeconds, second.MaxSeconds)
		t.points[i] = second
	}
	t.points, t.stride = t.points[:maxPoints/2], 2*t.stride
}

// finish fills in the means, and returns the points.
func (t *timeline) finish() []Point {
	var before Point
	for i, p := range t.points {
		t.points[i].MeanSeconds = (p.waited - before.waited) / float64(p.Requests-before.Requests)
		before = p
	}
	return t.points
}
