package replay

import (
	"testing"

	"stld/internal/replay/trace"
)

// metronome takes a second for a request, 10 for a step and 100 to settle.
type metronome struct {
	plainDisk
	clock float64
}

func (m *metronome) serve(trace.Request) error { m.clock++; return nil }
func (m *metronome) step() error               { m.clock += 10; return nil }
func (m *metronome) settle()                   { m.clock += 100 }
func (m *metronome) seconds() float64          { return m.clock }

func TestARequestWaitsForTheStepBeforeIt(t *testing.T) {
	r := newRunner("test", &metronome{})
	for _, last := range []bool{false, true} {
		if err := r.run(make([]request, 2), last); err != nil {
			t.Fatal(err)
		}
	}
	points := r.timeline.finish()
	for i, want := range []float64{1, 11, 11, 111} {
		if points[i].MeanSeconds != want {
			t.Errorf("request %d took %g s, want %g", i, points[i].MeanSeconds, want)
		}
	}
}

func TestQuantilesAreJustAboveTheTruth(t *testing.T) {
	for _, unit := range []float64{1e-7, 1e-4, 3} {
		var h histogram
		for i := 1; i <= 10_000; i++ {
			h.add(float64(i) * unit)
		}
		for _, share := range []float64{0.5, 0.99, 0.999, 1} {
			if got, want := h.quantile(share), share*10_000*unit; got < want-1e-9 || got > want*1.008 {
				t.Errorf("quantile %g is %g, want %g", share, got, want)
			}
		}
	}
}

func TestATimelineStaysSmallAndKeepsItsPeak(t *testing.T) {
	const requests, slow = 100_000, 54_321
	line, clock := timeline{stride: 1}, 0.0
	for i := int64(1); i <= requests; i++ {
		latency := 1.0
		if i == slow {
			latency = 513
		}
		if clock += latency; line.add(latency) {
			line.mark(clock, clock, 0)
		}
	}
	points := line.finish()
	if len(points) != requests/512 {
		t.Fatalf("%d points", len(points))
	}
	for i, p := range points {
		mean, longest := 1.0, 1.0
		if i == slow/512 {
			mean, longest = 2, 513
		}
		if p.Requests != int64(i+1)*512 || p.MeanSeconds != mean || p.MaxSeconds != longest {
			t.Errorf("point %d is %+v", i, p)
		}
	}
}
