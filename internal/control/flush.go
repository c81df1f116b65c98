package control

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"stld/stl/client"
)

// progressEvery is the least time between two lines of progress.
const progressEvery = 100 * time.Millisecond

type flusher struct {
	volume   Volume
	draining chan struct{} // two drains at once would undo each other's order of bands
}

func (f *flusher) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	syncOnly, err := parseFlush(r)
	if err != nil {
		reply(w, http.StatusBadRequest, client.Progress{Error: err.Error()})
		return
	}
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	// A drain may take hours, so only each line has a deadline.
	stream := http.NewResponseController(w)
	_ = stream.SetReadDeadline(time.Time{})
	w.Header().Set("Content-Type", "application/x-ndjson")
	var p client.Progress
	var sent time.Time
	send := func() {
		sent = time.Now()
		_ = stream.SetWriteDeadline(sent.Add(writePatience))
		if json.NewEncoder(w).Encode(p) != nil || stream.Flush() != nil {
			cancel()
		}
	}

	if err = f.volume.Flush(); err == nil && !syncOnly {
		send()
		p.Warning, err = f.drain(ctx, func(done, total int) {
			if p.BandsDone, p.BandsTotal = done, total; time.Since(sent) >= progressEvery {
				send()
			}
		})
	}
	switch {
	case err == nil:
		p.Finished = true
	case ctx.Err() != nil:
		p.Error = "the daemon is stopping. Nothing is lost; start it and flush again"
	default:
		p.Error = fmt.Sprintf("the flush failed: %v. See stlctl status", err)
	}
	send()
}

func parseFlush(r *http.Request) (syncOnly bool, err error) {
	// The server sees a client hang up only once the body has been read.
	if n, err := io.Copy(io.Discard, r.Body); n > 0 || err != nil {
		return false, fmt.Errorf("%s takes no body; add ?sync_only=true to leave the cache as it is", r.URL.Path)
	}
	for key, values := range r.URL.Query() {
		if syncOnly, err = strconv.ParseBool(values[0]); err != nil || key != "sync_only" {
			return false, fmt.Errorf("%s takes only sync_only=true or sync_only=false", r.URL.Path)
		}
	}
	return syncOnly, nil
}

func (f *flusher) drain(ctx context.Context, progress func(done, total int)) (warning string, err error) {
	select {
	case f.draining <- struct{}{}:
		defer func() { <-f.draining }()
	case <-ctx.Done():
		return "", ctx.Err()
	}
	if err := f.volume.Drain(ctx, progress); err != nil {
		return "", err
	}
	if err := f.volume.Checkpoint(); err != nil {
		return fmt.Sprintf("the data is safe, but the checkpoint failed: %v", err), nil
	}
	return "", nil
}
