package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"stld/internal/control"
	"stld/metadata"
	"stld/recovery"
	"stld/stl"
	"stld/stl/client"
)

// zoneMark is how a use is drawn.
type zoneMark struct {
	use    stl.ZoneUse
	symbol string
	colour colour
}

// zoneMarks has the rarest first: a cell shows the first of them that it holds.
var zoneMarks = []zoneMark{
	{stl.ZoneRetired, "X", red}, {stl.ZoneOpen, "O", yellow}, {stl.ZoneMetadata, "M", magenta},
	{stl.ZoneCache, "C", cyan}, {stl.ZoneData, "#", blue}, {stl.ZoneFree, ".", faint},
}

// mixedMark is for a cell with both data and free zones.
var mixedMark = zoneMark{symbol: "+", colour: blue}

func zonesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "zones [NAME]",
		Short: "Draw what each zone of the disk is used for",
		Long: `Draw the disk on one screen, from its first zone to its last: metadata, cache,
data, free, open (being written) and retired (gone bad). On a large disk a cell
stands for many zones, and shows the rarest use among them.

If the named volume's daemon is stopped, this reads the disk itself.`,
		Example: `  stlctl zones
  stlctl zones archive --json`,
	}
	t := targetOf(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print runs of zones as JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		name, zones, err := zoneMap(cmd.Context(), t)
		if err != nil {
			return err
		} else if *asJSON {
			return showJSON(cmd, zones)
		}
		s := screenOf(cmd)
		drawZones(s, name, zones)
		return s.show()
	}
	return cmd
}

func zoneMap(ctx context.Context, t *target) (name string, zones client.ZoneMap, err error) {
	d, err := t.daemon(ctx)
	if err == nil {
		zones, err = d.Zones(ctx)
		return d.status.Name, zones, err
	}
	c, unnamed := t.settings()
	if unnamed != nil || !errors.Is(err, client.ErrNoDaemon) {
		return "", zones, err
	}
	err = offline(ctx, c, true, func(d recovery.Disks) error {
		volume, err := stl.Open(d, stl.Options{Cache: c.Cache, Store: metadata.Folder{Dir: c.Metadata.Dir, ReadOnly: true}, ReadOnly: true})
		if err != nil {
			return err
		}
		zones = control.ZoneMap(volume.Zones(), d.Zoned.Geometry().ZoneBytes)
		stats := volume.Stats()
		zones.LiveBytes, zones.RoomBytes = stats.LiveBytes, stats.RoomBytes
		return volume.Close()
	})
	return c.Name, zones, err
}

func drawZones(s *screen, name string, m client.ZoneMap) {
	const otherLines = 9 // the title, the key and the prompt
	labelWidth := len(strconv.Itoa(m.Zones))
	columns := max(10, min(s.width-labelWidth-2, 100)/10*10)
	cellsOnScreen := columns * max(1, s.height-otherLines)
	perCell := max(1, (m.Zones+cellsOnScreen-1)/cellsOnScreen)

	cells, totals := make([]map[stl.ZoneUse]bool, (m.Zones+perCell-1)/perCell), map[stl.ZoneUse]int{}
	for i := range cells {
		cells[i] = map[stl.ZoneUse]bool{}
	}
	for _, run := range m.Runs {
		totals[stl.ZoneUse(run.Use)] += run.Count
		for cell := run.First / perCell; cell*perCell < min(run.First+run.Count, m.Zones); cell++ {
			cells[cell][stl.ZoneUse(run.Use)] = true
		}
	}

	title := fmt.Sprintf("%s: %s of %s", name, counted(m.Zones, "zone"), humanBytes(m.ZoneBytes))
	if perCell > 1 {
		title += fmt.Sprintf(", %d to a cell; %s is part data, part free", perCell, s.paint(mixedMark.colour, mixedMark.symbol))
	}
	s.linef("%s\n", title)
	for first := 0; first < len(cells); first += columns {
		var row strings.Builder
		for _, cell := range cells[first:min(first+columns, len(cells))] {
			mark := markOf(cell)
			row.WriteString(s.paint(mark.colour, mark.symbol))
		}
		s.linef("%*d %s", labelWidth, first*perCell, row.String())
	}
	s.linef("")
	var key []string
	for _, mark := range zoneMarks {
		key = append(key, fmt.Sprintf("%s %-8s %7s", s.paint(mark.colour, mark.symbol), mark.use, humanize.Comma(int64(totals[mark.use]))))
	}
	s.linef("%s\n%s", strings.Join(key[3:], "     "), strings.Join(key[:3], "     "))
	s.linef("%s live; %s", humanBytes(m.LiveBytes), describeRoom(m.RoomBytes, m.CleaningCost))
}

func markOf(cell map[stl.ZoneUse]bool) zoneMark {
	for _, mark := range zoneMarks {
		if mark.use == stl.ZoneData && cell[stl.ZoneData] && cell[stl.ZoneFree] {
			return mixedMark
		} else if cell[mark.use] {
			return mark
		}
	}
	return zoneMark{symbol: "?", colour: faint} // a use that a newer daemon knows
}
