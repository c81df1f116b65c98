package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"stld/internal/cli"
	"stld/stl/client"
)

const (
	cursorHome = "\x1b[H"
	clearLine  = "\x1b[K"
	clearBelow = "\x1b[J"
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status [NAME]",
		Short: "Show a volume's cache, cleaner, traffic and health",
		Long: `Show a volume's size, cache, cleaner, traffic and health. With several daemons
running and none named, show a row for each. Counts run from the daemon's start.

--json prints an object for one daemon, and an array for several or with --all.
With --watch it prints a line each time.`,
		Example: `  stlctl status
  stlctl status archive --watch
  stlctl status archive --json | jq .cache_dirty_bytes`,
	}
	t, flags := targetOf(cmd), cmd.Flags()
	asJSON := flags.Bool("json", false, "print JSON")
	all := flags.BoolP("all", "a", false, "print a row for each daemon, even if there is only one")
	watch := flags.BoolP("watch", "w", false, "keep the screen up to date, with live rates, until Ctrl-C")
	interval := flags.Duration("interval", time.Second, "the time between two updates of --watch")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *interval < 10*time.Millisecond {
			return cli.Usage(errors.New("--interval is too short. Give at least 10ms"))
		}
		view := statusView{asJSON: *asJSON, all: *all, watch: *watch}
		for ctx, first := cmd.Context(), true; ; first = false {
			daemons, err := t.daemons(ctx)
			if *watch && ctx.Err() != nil {
				return nil
			} else if err != nil && first { // later, the daemon may only be restarting
				return err
			}
			if err := view.show(cmd, daemons, err); err != nil || !*watch {
				return err
			}
			select {
			case <-ctx.Done():
				return nil
			case <-time.After(*interval):
			}
		}
	}
	return cmd
}

type statusView struct {
	asJSON, all, watch bool
	before             map[string]client.Status // by socket
}

func (v *statusView) show(cmd *cobra.Command, daemons []running, failure error) error {
	var statuses []client.Status
	var failures []error
	if failure != nil {
		failures = append(failures, failure)
	}
	for _, d := range daemons {
		if d.err != nil {
			failures = append(failures, d.err)
		} else {
			statuses = append(statuses, d.status)
		}
	}
	s, redraw := screenOf(cmd), v.watch && !v.asJSON && cli.IsTerminal(cmd.OutOrStdout())
	for _, err := range failures {
		if redraw {
			s.wrap("", err.Error())
		} else {
			cmd.PrintErrln("stlctl:", err)
		}
	}
	switch one := len(statuses) == 1 && !v.all; {
	case len(statuses) == 0:
	case v.asJSON && one:
		return showStatusJSON(cmd, v.watch, statuses[0])
	case v.asJSON:
		return showStatusJSON(cmd, v.watch, statuses)
	case one:
		describeStatus(s, statuses[0], v.rates(statuses[0]))
	default:
		v.list(s, statuses)
	}
	v.before = map[string]client.Status{}
	for _, status := range statuses {
		v.before[status.Socket] = status
	}
	if redraw {
		_, err := fmt.Fprint(s.out, cursorHome, string(bytes.ReplaceAll(s.Bytes(), []byte("\n"), []byte(clearLine+"\n"))), clearBelow)
		return err
	} else if v.watch {
		s.linef("")
	}
	return s.show()
}

func showStatusJSON[T client.Status | []client.Status](cmd *cobra.Command, oneLine bool, value T) error {
	if oneLine {
		return json.NewEncoder(cmd.OutOrStdout()).Encode(value)
	}
	return showJSON(cmd, value)
}

// rates are in bytes a second.
type rates struct{ hostRead, hostWritten, deviceRead, deviceWritten int64 }

// rates returns nil without --watch, and zeros for a daemon's first sample.
func (v *statusView) rates(now client.Status) *rates {
	if !v.watch {
		return nil
	}
	before := v.before[now.Socket]
	seconds := now.UptimeSeconds - before.UptimeSeconds
	if before.PID != now.PID || seconds <= 0 {
		return &rates{}
	}
	rate := func(from, to int64) int64 { return int64(float64(to-from) / seconds) }
	return &rates{
		rate(before.HostReadBytes, now.HostReadBytes), rate(before.HostWrittenBytes, now.HostWrittenBytes),
		rate(before.DeviceReadBytes, now.DeviceReadBytes), rate(before.DeviceWrittenBytes, now.DeviceWrittenBytes),
	}
}

func (v *statusView) list(s *screen, statuses []client.Status) {
	rows := [][]string{{"NAME", "SIZE", "CACHE", "CLEANER", "WRITE AMP", "DEVICE", "HEALTH"}}
	if v.watch {
		rows[0] = []string{"NAME", "SIZE", "CACHE", "CLEANER", "READ", "WRITE", "HEALTH"}
	}
	for _, st := range statuses {
		row := []string{st.Name, humanBytes(st.SizeBytes), percent(st.CacheFill), st.Cleaner, amplification(st), shortDevice(st.Device), health(s, st)}
		if r := v.rates(st); r != nil {
			row[4], row[5] = humanBytes(r.hostRead)+"/s", humanBytes(r.hostWritten)+"/s"
		}
		rows = append(rows, row)
	}
	s.table(rows)
}
