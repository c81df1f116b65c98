// Package control serves a daemon's HTTP interface. The types of its JSON are in stl/client.
//
//	GET  /v1/status                  a Status
//	GET  /v1/zones                   a ZoneMap
//	POST /v1/flush[?sync_only=true]  a Progress a line; hanging up stops the work
//	GET  /v1/scrub                   a ScrubReport
//	POST /v1/scrub?do=ACTION         the same, after start, add_checksums, pause or cancel
//	GET  /metrics                    Prometheus text
package control

import (
	"context"
	"encoding/json"
	"errors"
	"log"
	"net"
	"net/http"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/net/netutil"

	"stld/recovery"
	"stld/stl"
	"stld/stl/client"
)

// Limits on clients. Connections past the first wait in the listener's backlog.
const (
	maxConnections = 64
	maxHeaderBytes = 8 << 10
	maxBodyBytes   = 4 << 10
	readPatience   = 10 * time.Second
	writePatience  = 30 * time.Second
	stopPatience   = 2 * time.Second
)

// Volume is what the routes need of a stl.Volume.
type Volume interface {
	Flush() error
	Drain(ctx context.Context, progress func(done, total int)) error
	Checkpoint() error
	Zones() []stl.ZoneUse
	StartScrub(addChecksums bool) error
	StopScrub(forget bool) error
	LostRanges() []recovery.Range
}

// Routes returns the handler of the control socket.
func Routes(volume Volume, status func() client.Status, metrics http.Handler) http.Handler {
	mux := MetricsOnly(metrics)
	mux.HandleFunc("GET /v1/status", func(w http.ResponseWriter, _ *http.Request) {
		reply(w, http.StatusOK, status())
	})
	mux.HandleFunc("GET /v1/zones", func(w http.ResponseWriter, _ *http.Request) {
		s := status()
		zones := ZoneMap(volume.Zones(), s.ZoneBytes)
		zones.LiveBytes, zones.RoomBytes, zones.CleaningCost = s.LiveBytes, s.RoomBytes, s.CleaningCost
		reply(w, http.StatusOK, zones)
	})
	scrubs := scrubRoutes{volume, status}
	mux.HandleFunc("GET /v1/scrub", scrubs.report)
	mux.HandleFunc("POST /v1/scrub", scrubs.command)
	mux.Handle("POST /v1/flush", &flusher{volume, make(chan struct{}, 1)})
	return mux
}

// MetricsOnly returns the handler of an address that strangers may reach.
func MetricsOnly(metrics http.Handler) *http.ServeMux {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", metrics)
	return mux
}

// ZoneMap joins neighbouring zones of one use.
func ZoneMap(uses []stl.ZoneUse, zoneBytes int64) client.ZoneMap {
	m := client.ZoneMap{ZoneBytes: zoneBytes, Zones: len(uses)}
	for zone, use := range uses {
		if zone == 0 || use != uses[zone-1] {
			m.Runs = append(m.Runs, client.ZoneRun{First: zone, Use: string(use)})
		}
		m.Runs[len(m.Runs)-1].Count++
	}
	return m
}

func reply[Body client.Status | client.ZoneMap | client.Progress | client.ScrubReport](w http.ResponseWriter, code int, body Body) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(body) // only the client can be at fault
}

// Serve answers on l, which it closes, until ctx ends. That also stops a flush under way.
func Serve(ctx context.Context, l net.Listener, handler http.Handler, logger zerolog.Logger) error {
	server := &http.Server{
		Handler:     http.MaxBytesHandler(handler, maxBodyBytes),
		BaseContext: func(net.Listener) context.Context { return ctx },
		ReadTimeout: readPatience, WriteTimeout: writePatience, MaxHeaderBytes: maxHeaderBytes,
		ErrorLog: log.New(errorLog{logger}, "", 0),
	}
	ended := make(chan error, 1)
	go func() { ended <- server.Serve(netutil.LimitListener(l, maxConnections)) }()
	select {
	case err := <-ended:
		return errors.Join(err, server.Close())
	case <-ctx.Done():
	}
	patience, cancel := context.WithTimeout(context.Background(), stopPatience)
	defer cancel()
	if server.Shutdown(patience) != nil {
		_ = server.Close() // a stalled client is no failure of ours
	}
	if err := <-ended; !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// errorLog gives all that net/http logs one message, so that it is limited as one.
type errorLog struct{ zerolog.Logger }

func (l errorLog) Write(p []byte) (int, error) {
	l.Warn().Bytes("detail", p).Msg("the HTTP server met an error")
	return len(p), nil
}
