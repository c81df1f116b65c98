package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/rs/zerolog"

	"stld/internal/control"
	"stld/stl/client"
)

const (
	metricsRetryEvery = time.Second
	// A try may have to look up a host's name. The start waits for the first one.
	metricsFirstPatience = time.Second
	metricsLaterPatience = 30 * time.Second
)

// metricsPort serves server.metrics_address whenever it can be had.
type metricsPort struct {
	address string
	log     zerolog.Logger
	warning atomic.Pointer[client.Warning] // nil while it listens
}

// listen returns nil if the port cannot be had now.
func (p *metricsPort) listen(ctx context.Context, patience time.Duration) net.Listener {
	limited, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	l, err := (&net.ListenConfig{Control: bindFreely}).Listen(limited, "tcp", p.address)
	if err != nil {
		p.fail(err)
		return nil
	}
	p.warning.Store(nil)
	p.log.Info().Stringer("metrics", l.Addr()).Msg("listening for scrapes")
	return l
}

func (p *metricsPort) fail(err error) {
	w := client.Warning{
		Code: "metrics", Message: fmt.Sprintf("cannot serve metrics: %v", err),
		Mend: "Free the port, which stld keeps trying; or set server.metrics_address to a free port of this host, and restart.",
	}
	if before := p.warning.Swap(&w); before == nil {
		logWarning(p.log, w)
	}
}

// serve answers on l, which may be nil, and on each listener after it, until ctx ends.
func (p *metricsPort) serve(ctx context.Context, l net.Listener, handler http.Handler) {
	for {
		if l != nil {
			if err := control.Serve(ctx, l, handler, p.log); err != nil {
				p.fail(err)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(metricsRetryEvery):
		}
		l = p.listen(ctx, metricsLaterPatience)
	}
}

// bindFreely allows an address that the host does not have yet: at boot the network waits for the volume.
func bindFreely(_, _ string, socket syscall.RawConn) error {
	var optionErr error
	err := socket.Control(func(fd uintptr) { optionErr = syscall.SetsockoptInt(int(fd), syscall.SOL_IP, syscall.IP_FREEBIND, 1) })
	return errors.Join(err, optionErr)
}
