package daemon

import (
	"context"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/KimMachineGun/automemlimit/memlimit"
	"github.com/dustin/go-humanize"
	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"stld/conf"
	"stld/internal/units"
	"stld/stl/client"
)

const (
	// mapBytesPerBlock is more than the map takes for a block that is an extent by itself.
	mapBytesPerBlock = 16
	// residentSpareBytes is for the program, the engine's buffers and Badger's worker, as scripts/footprint finds them.
	residentSpareBytes = 128 * units.MiB
	// mappedSpareBytes is for the buffers of the engine and the NBD server, which are mapped whole.
	mappedSpareBytes = 128 * units.MiB
	// heapStepBytes is how much address space Go takes at a time. It is also what the NBD server maps.
	heapStepBytes = 64 * units.MiB
	capWatchEvery = 5 * time.Millisecond
)

// memoryCap is a limit that the host has put on this process.
type memoryCap struct {
	name, unitSetting string
	limitBytes        int64
	// needBytes is what the daemon needs of it with a full map. It includes
	// slackBytes, by which one start may differ from the next.
	needBytes, slackBytes int64
	// usedBytes is nil for a cgroup. There the kernel reclaims, and then kills.
	usedBytes func() int64
}

// tightCaps returns the caps that a full map would not fit under. A cap that cannot be read counts as none.
func tightCaps(c conf.Config, diskBytes, cacheBytes int64) (tight []memoryCap) {
	mapBytes, _ := c.Cache.MemoryLimit(diskBytes)
	heap := heapBytes(c, min(mapBytes, (diskBytes+cacheBytes)/(4*units.KiB)*mapBytesPerBlock))
	add := func(m memoryCap, limit uint64) {
		if m.limitBytes = int64(min(limit, math.MaxInt64)); m.limitBytes < m.needBytes-m.slackBytes {
			tight = append(tight, m)
		}
	}
	if limit, err := memlimit.FromCgroup(); err == nil {
		add(memoryCap{name: "its cgroup", unitSetting: "MemoryMax", needBytes: heap + residentSpareBytes}, limit)
	}
	for resource, m := range map[int]memoryCap{
		unix.RLIMIT_DATA: {name: "ulimit -d", unitSetting: "LimitDATA", usedBytes: func() int64 { return int64(ownStatus().VmData) }},
		unix.RLIMIT_AS:   {name: "ulimit -v", unitSetting: "LimitAS", usedBytes: func() int64 { return int64(ownStatus().VmSize) }},
	} {
		var limit unix.Rlimit
		if unix.Getrlimit(resource, &limit) == nil {
			m.slackBytes = heapStepBytes
			m.needBytes = m.usedBytes() + heap + mappedSpareBytes + m.slackBytes
			add(m, limit.Cur)
		}
	}
	return tight
}

// ownStatus is all zeros without /proc.
func ownStatus() (status procfs.ProcStatus) {
	if self, err := procfs.Self(); err == nil {
		status, _ = self.NewStatus()
	}
	return status
}

func (m memoryCap) warning() client.Warning {
	needMiB := (m.needBytes + units.MiB - 1) / units.MiB
	return client.Warning{
		Code:    "memory_cap",
		Message: fmt.Sprintf("with a full map stld needs %d MiB of memory, and %s allows %s", needMiB, m.name, humanize.IBytesN(uint64(m.limitBytes), 3)),
		Mend:    fmt.Sprintf("Raise that (under systemd, %s=%dM) and restart. A lower cache.memory_limit helps only before the map has grown.", m.unitSetting, needMiB),
	}
}

func (m memoryCap) exhausted() bool {
	return m.usedBytes != nil && m.limitBytes-m.usedBytes() < heapStepBytes
}

// withinMemoryCaps runs the recovery. A tight cap is only a warning, since the map may
// never fill. But Go cannot fail an allocation, so if the map that is being loaded is
// about to use one up, the process is ended first, with the reason.
func (d *daemon) withinMemoryCaps(recovery func() error) error {
	if d.Exit == nil {
		return recovery()
	}
	var cacheBytes int64
	if d.disks.Cache != nil {
		cacheBytes = d.disks.Cache.Size()
	}
	ctx, cancel := context.WithCancel(context.Background())
	var watchers sync.WaitGroup
	defer watchers.Wait()
	defer cancel()
	for _, m := range tightCaps(d.conf, d.disks.Zoned.Size(), cacheBytes) {
		w := m.warning()
		refusal := fmt.Errorf("there is too little memory to load the volume: %s. %s", w.Message, w.Mend)
		if m.exhausted() {
			return refusal
		}
		d.warnOfStart(w)
		d.LogOutput.Flush() // a cgroup kills without notice
		watchers.Go(func() {
			if m.awaitExhaustion(ctx) {
				d.Exit(refusal)
			}
		})
	}
	return recovery()
}

// awaitExhaustion returns false if ctx ends first.
func (m memoryCap) awaitExhaustion(ctx context.Context) bool {
	for ticks := time.Tick(capWatchEvery); !m.exhausted(); {
		select {
		case <-ctx.Done():
			return false
		case <-ticks:
		}
	}
	return true
}
