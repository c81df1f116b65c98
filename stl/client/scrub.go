package client

import (
	"context"
	"net/http"
)

// ScrubState says whether a scrub is under way.
type ScrubState string

// The states of a scrub.
const (
	ScrubIdle    ScrubState = "idle"
	ScrubRunning ScrubState = "running"
	ScrubPaused  ScrubState = "paused" // the next one goes on from there
)

// ScrubStatus describes the present scrub, and the last one.
type ScrubStatus struct {
	State ScrubState `json:"state"`
	// LeftBytes of the live data have still to be verified.
	LeftBytes int64 `json:"left_bytes"`
	// DamagedBytes were found by the present scrub, or else by the last. Damaged metadata, which it repairs, counts as a block.
	DamagedBytes int64 `json:"damaged_bytes"`
	// EndedUnix is when the last whole scrub ended, or 0.
	EndedUnix int64 `json:"ended_unix"`
}

// ScrubReport is a ScrubStatus with what is lost.
type ScrubReport struct {
	ScrubStatus
	LiveBytes      int64 `json:"live_bytes"`
	UncheckedBytes int64 `json:"unchecked_bytes"`
	// Lost is the first 10,000 ranges that give EIO until they are written again or trimmed; LostBytes counts all.
	Lost      []Range `json:"lost"`
	LostBytes int64   `json:"lost_bytes"`
}

// Range is a run of the volume's bytes.
type Range struct {
	OffsetBytes int64 `json:"offset_bytes"`
	LengthBytes int64 `json:"length_bytes"`
}

// ScrubAction is something to do to a volume's scrub.
type ScrubAction string

// The actions. A scrub runs in the background, and goes on after a restart.
const (
	// ScrubStart begins one, or goes on with one that is running or paused.
	ScrubStart ScrubAction = "start"
	// ScrubAddChecksums begins one that also rewrites the data that has no checksums.
	ScrubAddChecksums ScrubAction = "add_checksums"
	ScrubPause        ScrubAction = "pause"
	ScrubCancel       ScrubAction = "cancel"
)

// Scrub does an action, and returns at once.
func (c *Control) Scrub(ctx context.Context, action ScrubAction) (ScrubReport, error) {
	return ask[ScrubReport](ctx, c, http.MethodPost, "/v1/scrub?do="+string(action))
}

// ScrubReport tells how far a scrub is, and what is lost.
func (c *Control) ScrubReport(ctx context.Context) (ScrubReport, error) {
	return ask[ScrubReport](ctx, c, http.MethodGet, "/v1/scrub")
}
