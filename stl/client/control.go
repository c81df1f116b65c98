// Package client talks to a running stld: a Volume reads and writes through its
// NBD socket, and a Control asks and commands through its control socket.
package client

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"syscall"
)

const (
	maxReplyBytes = 64 << 20 // the zone map of a million zones
	maxErrorBytes = 4096
)

// ErrNoDaemon is wrapped by the error for a socket on which nothing listens.
var ErrNoDaemon = errors.New("no stld is running")

func explainDial(socket string, err error) error {
	switch {
	case errors.Is(err, syscall.ENOENT), errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("%w at %s", ErrNoDaemon, socket)
	case errors.Is(err, syscall.EACCES):
		return fmt.Errorf("cannot use %s: %w. Run as the daemon's user, or join the group that server.group names", socket, syscall.EACCES)
	}
	return err
}

// Control is a daemon's control socket. It keeps no connection between calls,
// which may come from many goroutines.
type Control struct {
	socket string
	http   http.Client
}

// NewControl returns the Control for a socket's path. It does not connect.
func NewControl(socket string) *Control {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
		return conn, explainDial(socket, err)
	}
	return &Control{socket, http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}}
}

// Status never waits for the disk.
func (c *Control) Status(ctx context.Context) (Status, error) {
	return ask[Status](ctx, c, http.MethodGet, "/v1/status")
}

// Zones returns the use of every zone.
func (c *Control) Zones(ctx context.Context) (ZoneMap, error) {
	return ask[ZoneMap](ctx, c, http.MethodGet, "/v1/zones")
}

// Flush makes every answered write durable.
func (c *Control) Flush(ctx context.Context) error {
	return c.flush(ctx, "/v1/flush?sync_only=true", nil)
}

// Drain flushes, empties the cache into the zones, and checkpoints. It reports to
// progress, which may be nil. Ending ctx stops it at any point, with no harm.
func (c *Control) Drain(ctx context.Context, progress func(Progress)) error {
	return c.flush(ctx, "/v1/flush", progress)
}

func (c *Control) flush(ctx context.Context, path string, progress func(Progress)) error {
	body, err := c.call(ctx, http.MethodPost, path)
	if err != nil {
		return err
	}
	defer func() { _ = body.Close() }()
	bounded := &io.LimitedReader{R: body}
	for lines := json.NewDecoder(bounded); ; {
		var p Progress
		bounded.N = maxReplyBytes
		if err := lines.Decode(&p); ctx.Err() != nil {
			return ctx.Err()
		} else if err != nil {
			return fmt.Errorf("the daemon at %s went away before the flush ended: %w. See its log, and flush again", c.socket, err)
		}
		if p.Error != "" {
			return errors.New(p.Error)
		}
		if progress != nil {
			progress(p)
		}
		if p.Finished {
			return nil
		}
	}
}

func ask[Reply Status | ZoneMap | ScrubReport](ctx context.Context, c *Control, method, path string) (reply Reply, err error) {
	body, err := c.call(ctx, method, path)
	if err != nil {
		return reply, err
	}
	defer func() { _ = body.Close() }()
	if err := json.NewDecoder(io.LimitReader(body, maxReplyBytes)).Decode(&reply); err != nil {
		return reply, fmt.Errorf("cannot read the reply from %s: %w", c.socket, err)
	}
	return reply, nil
}

func (c *Control) call(ctx context.Context, method, path string) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, method, "http://stld"+path, nil)
	if err != nil {
		return nil, err
	}
	response, err := c.http.Do(request)
	if wrapper, ok := errors.AsType[*url.Error](err); ok {
		if err = wrapper.Err; !errors.Is(err, ErrNoDaemon) && !errors.Is(err, syscall.EACCES) {
			err = fmt.Errorf("no answer from %s: %w", c.socket, err)
		}
	}
	if err != nil {
		return nil, err
	}
	if response.StatusCode == http.StatusOK {
		return response.Body, nil
	}
	defer func() { _ = response.Body.Close() }()
	var refusal Progress
	if json.NewDecoder(io.LimitReader(response.Body, maxErrorBytes)).Decode(&refusal) != nil || refusal.Error == "" {
		return nil, fmt.Errorf("%s answered %s. Check that it is the control socket of stld", c.socket, response.Status)
	}
	return nil, errors.New(refusal.Error)
}
