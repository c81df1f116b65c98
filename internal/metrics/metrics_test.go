package metrics

import (
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"stld/internal/nbd"
	"stld/stl/client"
)

func scrape(m *Metrics) string {
	recorder := httptest.NewRecorder()
	m.ServeHTTP(recorder, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return recorder.Body.String()
}

func sampleMetrics() *Metrics {
	status := client.Status{CacheFill: 0.5, ThrottledSeconds: 3, LogDroppedLines: 7, Health: client.Failed, Warnings: []client.Warning{{Code: "checkpoint"}}}
	return New("v", func() client.Status { return status }, func() nbd.Stats { return nbd.Stats{Dropped: 2} })
}

func TestScrapeShowsStateAndRequests(t *testing.T) {
	m := sampleMetrics()
	m.Observe(nbd.Write, 4096, 20*time.Millisecond, nil)
	m.Observe(nbd.Read, 4096, time.Second, syscall.EIO)
	text := scrape(m)
	for _, want := range []string{
		`stld_cache_fill_ratio{volume="v"} 0.5`, `stld_failed{volume="v"} 1`, `stld_checkpoint_failing{volume="v"} 1`,
		`# TYPE stld_throttled_seconds_total counter`, `stld_connections_dropped_total{volume="v"} 2`, `stld_log_dropped_lines_total{volume="v"} 7`,
		`stld_request_duration_seconds_bucket{command="write",volume="v",le="0.01"} 0`,
		`stld_request_duration_seconds_bucket{command="write",volume="v",le="0.025"} 1`,
		`stld_request_errors_total{command="read",volume="v"} 1`, `stld_request_errors_total{command="write",volume="v"} 0`,
	} {
		if !strings.Contains(text, want+"\n") {
			t.Errorf("no line %s", want)
		}
	}
}

func TestAlertsUseOnlyMetricsThatExist(t *testing.T) {
	rules, err := os.ReadFile("../../conf/alerts.yml")
	names := regexp.MustCompile(`stld_\w+`).FindAllString(string(rules), -1)
	if len(names) == 0 {
		t.Fatalf("found no rules: %v", err)
	}
	text := scrape(sampleMetrics())
	for _, name := range names {
		if !strings.Contains(text, "\n"+name+"{") {
			t.Errorf("there is no metric %s", name)
		}
	}
}
