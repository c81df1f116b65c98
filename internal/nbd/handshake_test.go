package nbd

import (
	"bytes"
	"io"
	"slices"
	"testing"
	"time"
)

func TestOptions(t *testing.T) {
	p := newRig(t, mib, forgiving, Options{}).greeted()
	const (
		export = "\x00\x00" + "\x00\x00\x00\x00\x00\x10\x00\x00" + "\x09\x6d"
		sizes  = "\x00\x03" + "\x00\x00\x02\x00" + "\x00\x00\x10\x00" + "\x02\x00\x00\x00"
		listed = "\x00\x00\x00\x00base:allocation"
	)
	for _, step := range []struct {
		name    string
		option  uint32
		data    []byte
		kind    uint32
		replies []string
	}{
		{"TLS", 5, nil, repUnsupported, nil},
		{"unknown", 999, []byte("data"), repUnsupported, nil},
		{"too big", optGo, make([]byte, maxOptionBytes+1), repTooBig, nil},
		{"list", optList, nil, repAck, []string{"\x00\x00\x00\x00"}},
		{"list with data", optList, []byte{0}, repInvalid, nil},
		{"info", optInfo, defaultExport, repAck, []string{export, sizes}},
		{"info with name", optInfo, []byte{0, 0, 0, 0, 0, 1, 0, 1}, repAck, []string{export, sizes, "\x00\x01"}},
		{"other export", optGo, []byte{0, 0, 0, 1, 'x', 0, 0}, repUnknown, nil},
		{"name of 4 GiB", optGo, []byte{255, 255, 255, 255, 0, 0}, repInvalid, nil},
		{"context too early", optSetContext, contextQuery(allocationContext), repInvalid, nil},
		{"structured", optStructured, nil, repAck, nil},
		{"all contexts", optListContext, contextQuery(), repAck, []string{listed}},
		{"namespace", optListContext, contextQuery("qemu:", "base:"), repAck, []string{listed}},
		{"select", optSetContext, contextQuery(allocationContext), repAck, []string{"\x00\x00\x00\x01base:allocation"}},
		{"missing queries", optSetContext, []byte{0, 0, 0, 0, 255, 255, 255, 255}, repInvalid, nil},
		{"go", optGo, defaultExport, repAck, []string{export, sizes}},
	} {
		if kind, replies := p.option(step.option, step.data); kind != step.kind || !slices.Equal(replies, step.replies) {
			t.Fatalf("%s: got %#x %q, want %#x %q", step.name, kind, replies, step.kind, step.replies)
		}
	}
	if code, _ := p.do(header{command: BlockStatus, length: 512}, nil); code != 22 {
		t.Errorf("block status after a refused selection gave %d, want EINVAL", code)
	}
	p.roundTrip(0, 512)
}

func TestExportName(t *testing.T) {
	r := newRig(t, mib, forgiving, Options{})
	for flags, length := range map[uint32]int{fixedNewstyle: 134, fixedNewstyle | noZeros: 10} {
		p := r.dial()
		p.take(greetingBytes)
		p.put(appendOption(be.AppendUint32(nil, flags), optExportName, nil))
		if size := be.Uint64(p.take(length)); size != mib {
			t.Errorf("size %d", size)
		}
		p.roundTrip(0, 512)
	}
}

func TestHandshakeEnds(t *testing.T) {
	r := newRig(t, mib, forgiving, Options{})
	p := r.greeted()
	if kind, _ := p.option(optAbort, nil); kind != repAck {
		t.Errorf("abort gave %#x", kind)
	}
	p.expectHangUp()

	flags := be.AppendUint32(nil, fixedNewstyle)
	for _, sent := range [][]byte{
		[]byte("GET / HTTP/1.1\r\n"),
		slices.Concat(flags, noise(1, 100)),
		slices.Concat(flags, appendOption(nil, optExportName, []byte("other"))),
		slices.Concat(flags, appendOption(nil, optGo, nil)[:12], []byte{255, 255, 255, 255}),
	} {
		p := r.dial()
		p.take(greetingBytes)
		p.put(sent)
		p.expectHangUp()
	}
	if dropped := r.Stats().Dropped; dropped != 4 {
		t.Errorf("%d dropped, want 4", dropped)
	}
}

func TestStalledHandshakeTimesOut(t *testing.T) {
	limits := quick
	limits.handshake = 20 * time.Millisecond
	r := newRig(t, mib, limits, Options{})
	_, err := io.ReadAll(r.dial())
	must(t, err)
	if dropped := r.Stats().Dropped; dropped != 1 {
		t.Errorf("%d dropped, want 1", dropped)
	}
}

// FuzzHandshake checks that any input gets only well-formed replies.
func FuzzHandshake(f *testing.F) {
	flags := be.AppendUint32(nil, fixedNewstyle|noZeros)
	f.Add(slices.Concat(flags, appendOption(nil, optList, nil), appendOption(nil, optAbort, nil)))
	f.Add(slices.Concat(flags, appendOption(nil, optInfo, []byte{0, 0, 0, 0, 0, 1, 0, 1}), appendOption(nil, optExportName, nil)))
	f.Add(slices.Concat(flags, appendOption(nil, optStructured, nil), appendOption(nil, optListContext, contextQuery("base:")),
		appendOption(nil, optSetContext, contextQuery(allocationContext, "x:y")), appendOption(nil, optGo, defaultExport)))
	f.Add(slices.Concat(flags, appendOption(nil, optGo, nil)[:12], []byte{0, 255, 255, 255}))
	server := NewServer(&disk{data: make([]byte, BlockBytes)}, Options{})
	f.Fuzz(func(t *testing.T, sent []byte) {
		var out bytes.Buffer
		h := handshake{server: server, peer: struct {
			io.Reader
			io.Writer
		}{bytes.NewReader(sent), &out}}
		err := h.run()
		if h.allocation && !h.structured {
			t.Error("a context without structured replies")
		}
		if err == nil && h.option == optExportName {
			out.Truncate(out.Len() - len(h.replies))
		}
		var kind uint32
		for out.Next(greetingBytes); out.Len() > 0; {
			var malformed error
			kind, _, malformed = readOptionReply(&out)
			must(t, malformed)
		}
		if err == nil && h.option != optExportName && (h.option != optGo || kind != repAck) {
			t.Errorf("transmission began after option %d and reply %#x", h.option, kind)
		}
	})
}
