package control

import (
	"fmt"
	"net/http"

	"stld/stl/client"
)

type scrubRoutes struct {
	volume Volume
	status func() client.Status
}

func (s scrubRoutes) report(w http.ResponseWriter, _ *http.Request) {
	status := s.status()
	r := client.ScrubReport{ScrubStatus: status.Scrub, LiveBytes: status.LiveBytes, UncheckedBytes: status.UncheckedBytes, LostBytes: status.LostBytes, Lost: []client.Range{}}
	for _, lost := range s.volume.LostRanges() {
		r.Lost = append(r.Lost, client.Range(lost))
	}
	reply(w, http.StatusOK, r)
}

func (s scrubRoutes) command(w http.ResponseWriter, r *http.Request) {
	var err error
	switch action := client.ScrubAction(r.URL.Query().Get("do")); action {
	case client.ScrubStart, client.ScrubAddChecksums:
		err = s.volume.StartScrub(action == client.ScrubAddChecksums)
	case client.ScrubPause, client.ScrubCancel:
		err = s.volume.StopScrub(action == client.ScrubCancel)
	default:
		reply(w, http.StatusBadRequest, client.Progress{Error: r.URL.Path + " takes do=start, do=add_checksums, do=pause or do=cancel"})
		return
	}
	if err != nil {
		reply(w, http.StatusConflict, client.Progress{Error: fmt.Sprintf("cannot scrub: %v", err)})
		return
	}
	s.report(w, r)
}
