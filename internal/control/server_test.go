package control

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/rs/zerolog"

	"stld/stl"
	"stld/stl/client"
)

// script is a Volume that tells its calls. If endless, a drain goes on until it is stopped.
type script struct {
	Volume                  // for what these tests do not call
	calls                   chan string
	flushErr, checkpointErr error
	endless                 bool
}

func (s *script) Flush() error      { s.calls <- "flush"; return s.flushErr }
func (s *script) Checkpoint() error { s.calls <- "checkpoint"; return s.checkpointErr }

func (s *script) Drain(ctx context.Context, progress func(done, total int)) error {
	s.calls <- "drain"
	progress(3, 3)
	if s.endless {
		<-ctx.Done()
		s.calls <- "stopped"
	}
	return ctx.Err()
}

func (*script) Zones() []stl.ZoneUse {
	return []stl.ZoneUse{stl.ZoneCache, stl.ZoneCache, stl.ZoneFree, stl.ZoneData, stl.ZoneData}
}

func (s *script) routes() http.Handler {
	s.calls = make(chan string, 10)
	return Routes(s, func() client.Status { return client.Status{Name: "v", ZoneBytes: 4096} },
		http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNoContent) }))
}

func (s *script) serve(t *testing.T) (c *client.Control, stop func()) {
	dir, err := os.MkdirTemp("", "stld")
	if err != nil {
		t.Fatal(err)
	}
	l, err := net.Listen("unix", dir+"/c")
	if err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(t.Context())
	routes, ended := s.routes(), make(chan error)
	go func() { ended <- Serve(ctx, l, routes, zerolog.Nop()) }()
	t.Cleanup(func() {
		if err := errors.Join(<-ended, os.RemoveAll(dir)); err != nil {
			t.Error(err)
		}
	})
	return client.NewControl(dir + "/c"), stop
}

func (s *script) told() string {
	var calls []string
	for len(s.calls) > 0 {
		calls = append(calls, <-s.calls)
	}
	return strings.Join(calls, " ")
}

func TestStatusAndZones(t *testing.T) {
	c, _ := new(script).serve(t)
	if s, err := c.Status(t.Context()); err != nil || s.Name != "v" {
		t.Errorf("got %+v, %v", s, err)
	}
	want := []client.ZoneRun{{First: 0, Count: 2, Use: "cache"}, {First: 2, Count: 1, Use: "free"}, {First: 3, Count: 2, Use: "data"}}
	if m, err := c.Zones(t.Context()); err != nil || m.Zones != 5 || m.ZoneBytes != 4096 || !slices.Equal(m.Runs, want) {
		t.Errorf("got %+v, %v", m, err)
	}
}

func TestFlushSteps(t *testing.T) {
	s := &script{checkpointErr: errors.New("no room")}
	c, _ := s.serve(t)
	if err, told := c.Flush(t.Context()), s.told(); err != nil || told != "flush" {
		t.Errorf("a sync did %q: %v", told, err)
	}
	var last client.Progress
	err := c.Drain(t.Context(), func(p client.Progress) { last = p })
	if told := s.told(); err != nil || told != "flush drain checkpoint" || last.BandsDone != 3 || !strings.Contains(last.Warning, "no room") {
		t.Errorf("a drain did %q and ended with %+v: %v", told, last, err)
	}

	s = &script{flushErr: errors.New("bad cable")}
	c, _ = s.serve(t)
	if err, told := c.Drain(t.Context(), nil), s.told(); err == nil || !strings.Contains(err.Error(), "bad cable") || told != "flush" {
		t.Errorf("a failed flush did %q: %v", told, err)
	}
}

func TestEitherSideCanStopAFlush(t *testing.T) {
	s := &script{endless: true}
	c, stopDaemon := s.serve(t)
	ctx, hangUp := context.WithCancel(t.Context())
	for _, side := range []struct {
		ctx  context.Context
		stop func()
		want string
	}{{ctx, hangUp, "canceled"}, {t.Context(), stopDaemon, "the daemon is stopping"}} {
		ended := make(chan error)
		go func() { ended <- c.Drain(side.ctx, nil) }()
		<-s.calls
		<-s.calls
		side.stop()
		if err, call := <-ended, <-s.calls; err == nil || !strings.Contains(err.Error(), side.want) || call != "stopped" {
			t.Errorf("got %v and then %q, want %q", err, call, side.want)
		}
	}
}

func TestWrongRequestsDoNothing(t *testing.T) {
	s := new(script)
	routes := s.routes()
	for _, c := range []struct {
		method, path, body string
		want               int
	}{
		{"GET", "/v1/flush", "", http.StatusMethodNotAllowed},
		{"POST", "/v1/status", "", http.StatusMethodNotAllowed},
		{"POST", "/v1/flush?sync_only=maybe", "", http.StatusBadRequest},
		{"POST", "/v1/flush?synconly=true", "", http.StatusBadRequest},
		{"POST", "/v1/flush", `{"sync_only":true}`, http.StatusBadRequest},
		{"GET", "/v2/status", "", http.StatusNotFound},
		{"GET", "/metrics", "", http.StatusNoContent},
	} {
		recorder := httptest.NewRecorder()
		routes.ServeHTTP(recorder, httptest.NewRequest(c.method, c.path, strings.NewReader(c.body)))
		if told := s.told(); recorder.Code != c.want || told != "" {
			t.Errorf("%+v gave %d and did %q", c, recorder.Code, told)
		}
	}
}
