package replay

import (
	"errors"
	"html"
	"strings"
	"testing"
)

func TestNamesStayText(t *testing.T) {
	const name = `</title></svg><script>alert("x")</script>' onload='`
	report := run(t, small("auto"))
	report.Input.SpanBytes = 0
	report.Input.Name, report.Input.Disk, report.Policies[0].Name = name, name+"\x1b[2J", name
	var page, table strings.Builder
	if err := errors.Join(report.WriteHTML(&page), report.WriteTable(&table)); err != nil {
		t.Fatal(err)
	}
	if text := page.String(); strings.Contains(text, "<script") || strings.Contains(text, "' onload") || !strings.Contains(text, html.EscapeString(name)) {
		t.Error("the name is not text in the page")
	}
	if strings.Contains(table.String(), "\x1b") {
		t.Error("the table has a control character")
	}
}

func TestThePageIsWholeWhateverTheRun(t *testing.T) {
	idle := small("auto", "hswd")
	idle.Input, idle.Disk.Empty = fioLog(t, "trim 0 4096"), true
	for _, o := range []Options{small("auto", "hswd"), idle} {
		var page strings.Builder
		report := run(t, o)
		if err := errors.Join(report.WriteHTML(&page), report.WriteJSON(&strings.Builder{})); err != nil {
			t.Fatal(err)
		}
		for _, bad := range []string{"NaN", "Inf", "ZgotmplZ", "src=", "href=", "url("} {
			if strings.Contains(page.String(), bad) {
				t.Errorf("%s: the page has %q", report.Input.Name, bad)
			}
		}
		// The distribution, three of latency and two of cache fill.
		if n := strings.Count(page.String(), `<svg class="chart"`); n != 6 || !strings.Contains(page.String(), modelledNotice) {
			t.Errorf("%s: %d charts, or no word that times are modelled", report.Input.Name, n)
		}
	}
}
