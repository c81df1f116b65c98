// Command fullmap gives an empty volume on an emulated disk the map of a full one that
// has had scattered writes and trims, up to the watermark. It writes no data, which
// would take 50 GiB: all blocks read as zeros, and have no checksums.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"math/rand/v2"
	"os"

	"stld/conf"
	"stld/internal/disks"
	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/zbd"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: fullmap SETTINGS")
	}
	if err := run(os.Args[1]); err != nil {
		log.Fatal(err)
	}
}

func run(settings string) (err error) {
	c, err := conf.Load(settings)
	if err != nil {
		return err
	}
	const readOnly = false
	d, err := disks.Open(context.Background(), c, readOnly)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, disks.Close(d)) }()
	state, err := ondisk.Recover(ondisk.Disks(d), nil)
	if err != nil {
		return err
	}
	m := state.Map
	if info, err := os.Stat(c.Device.Path); err != nil || !info.Mode().IsRegular() || m.Total().Extents > 0 {
		return fmt.Errorf("%s is not an empty volume in a file. Make one with stlctl emulate and stlctl format", c.Device.Path)
	}
	journal, err := state.Resume(0)
	if err != nil {
		return err
	}
	for band, zone := 0, 0; band < m.Bands(); zone++ {
		if !state.Usable(zone) {
			continue
		}
		if err := d.Zoned.FinishZone(zone); err != nil {
			return err
		}
		m.Set(extent.Extent{Start: m.Start(band), Count: m.BandBlocks(), Place: state.Units.Place(zone)}, nil)
		band++
	}
	limit, _ := c.Cache.MemoryLimit(int64(m.Blocks()) * zbd.BlockSize)
	random := rand.New(rand.NewPCG(1, 0))
	for n := extent.Place(0); m.Bytes() < limit*89/100; n++ {
		e := extent.Extent{Start: extent.Block(random.Int64N(int64(m.Blocks()))), Count: 1, Place: extent.None}
		if n%3 == 0 {
			e.Place = n / 3
		}
		m.Set(e, nil)
	}
	fmt.Printf("%d extents in %d MiB\n", m.Total().Extents, m.Bytes()>>20)
	return journal.Replace(m)
}
