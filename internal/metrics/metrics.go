// Package metrics gives a daemon's state to Prometheus. conf/alerts.yml has rules for it.
package metrics

import (
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"stld/internal/nbd"
	"stld/stl/client"
)

const maxScrapes = 4 // at once

// latencyBuckets reach from a hit in memory to a wait for several zones to be cleaned, in seconds.
var latencyBuckets = []float64{.0001, .00025, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30}

// Metrics is the handler of /metrics. Each of stld's series has the label "volume".
type Metrics struct {
	http.Handler
	commands [nbd.CommandLimit]struct {
		latency prometheus.Observer
		errors  prometheus.Counter
	}
}

// New returns metrics that call status and server at each scrape.
func New(name string, status func() client.Status, server func() nbd.Stats) *Metrics {
	latency := prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "stld_request_duration_seconds", Help: "Time from a request's arrival to its reply.", Buckets: latencyBuckets,
	}, []string{"command"})
	failures := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "stld_request_errors_total", Help: "Requests that were answered with an error.",
	}, []string{"command"})
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), collectors.NewGoCollector())
	prometheus.WrapRegistererWith(prometheus.Labels{"volume": name}, registry).MustRegister(latency, failures, state{status, server})

	// A compressor would take more memory than the text.
	m := &Metrics{Handler: promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes, DisableCompression: true})}
	for _, command := range []nbd.Command{nbd.Read, nbd.Write, nbd.Flush, nbd.Trim, nbd.WriteZeros, nbd.BlockStatus} {
		m.commands[command].latency = latency.WithLabelValues(command.String())
		m.commands[command].errors = failures.WithLabelValues(command.String())
	}
	return m
}

// Observe is an nbd.Observer.
func (m *Metrics) Observe(command nbd.Command, _ int64, elapsed time.Duration, err error) {
	series := &m.commands[command]
	if series.latency == nil {
		return
	}
	series.latency.Observe(elapsed.Seconds())
	if err != nil {
		series.errors.Inc()
	}
}
