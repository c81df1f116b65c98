package main

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"stld/internal/daemon/daemontest"
	"stld/stl/client"
	"stld/zbd"
)

const owners, stripeBlocks = 8, 96

// owner is a client that has every eighth stripe of a volume to itself.
type owner struct {
	number  int64
	random  *rand.Rand
	version uint64
	// versions are those that each block may hold, the newest last; 0 is zeros. Unflushed has the blocks with several.
	versions  map[int64][]uint64
	unflushed []int64
}

func blockOf(block int64, version uint64) []byte {
	if version == 0 {
		return make([]byte, zbd.BlockSize)
	}
	return bytes.Repeat(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, version), uint64(block)), zbd.BlockSize/16)
}

func (o *owner) change(v *client.Volume, first, count int64, version uint64) (err error) {
	var data []byte
	for block := first; block < first+count; block++ {
		o.versions[block], o.unflushed = append(o.versions[block], version), append(o.unflushed, block)
		data = append(data, blockOf(block, version)...)
	}
	if version == 0 {
		return v.Trim(first*zbd.BlockSize, count*zbd.BlockSize)
	}
	_, err = v.WriteAt(data, first*zbd.BlockSize)
	return err
}

// verify reads blocks. After a kill any of a block's versions will do, and it must keep that one.
func (o *owner) verify(t *testing.T, v *client.Volume, first, count int64, killed bool) error {
	data := make([]byte, count*zbd.BlockSize)
	if _, err := v.ReadAt(data, first*zbd.BlockSize); err != nil {
		return err
	}
	for block := first; block < first+count; block++ {
		got, allowed := data[(block-first)*zbd.BlockSize:][:zbd.BlockSize], o.versions[block]
		version := binary.BigEndian.Uint64(got)
		if killed && allowed == nil {
			allowed = []uint64{0}
		} else if !killed {
			allowed = allowed[len(allowed)-1:]
		}
		if !slices.Contains(allowed, version) || !bytes.Equal(got, blockOf(block, version)) {
			t.Errorf("block %d has version %d, or is garbled; want one of %v", block, version, allowed)
			return os.ErrInvalid
		}
		if killed {
			o.versions[block] = []uint64{version}
		}
	}
	return nil
}

// act does one request, or pauses so that cleaning gets a gap.
func (o *owner) act(t *testing.T, v *client.Volume, stripes int64) error {
	inside := o.random.Int64N(stripeBlocks) * o.random.Int64N(2)
	first := (o.random.Int64N(stripes)*owners+o.number)*stripeBlocks + inside
	count := []int64{1, stripeBlocks - inside}[o.random.IntN(2)]
	switch n := o.random.IntN(100); {
	case n < 55:
		o.version++
		return o.change(v, first, count, o.version)
	case n < 60:
		return o.change(v, first, count, 0)
	case n < 85:
		return o.verify(t, v, first, count, false)
	case n < 90:
		time.Sleep(time.Duration(o.random.IntN(100)) * time.Millisecond)
		return nil
	}
	if err := v.Flush(); err != nil {
		return err
	}
	for _, block := range o.unflushed {
		o.versions[block] = o.versions[block][len(o.versions[block])-1:]
	}
	o.unflushed = nil
	return nil
}

// STLD_KILLS sets how often the daemon dies, and STLD_SEED the clients' requests.
func TestManyClientsOutliveKills(t *testing.T) {
	kills, err := strconv.Atoi(cmp.Or(os.Getenv("STLD_KILLS"), "4"))
	must(t, err)
	seed, err := strconv.ParseUint(cmp.Or(os.Getenv("STLD_SEED"), "1"), 10, 64)
	must(t, err)
	t.Logf("STLD_SEED=%d", seed)
	daemontest.Isolate(t)
	v := daemontest.Settings(t, "v", "cache.idle_after = '40ms'")
	v.Format(t, zbd.Emulation{ZoneBytes: 2 << 20, Conventional: 8, Sequential: 24})
	var all [owners]*owner
	for i := range all {
		all[i] = &owner{number: int64(i), random: rand.New(rand.NewPCG(seed, uint64(i))), versions: map[int64][]uint64{}}
	}
	random, cleaned := rand.New(rand.NewPCG(seed, owners)), int64(0)
	for round := 0; round <= kills && !t.Failed(); round++ {
		cmd, _ := start(t, "serving", "--config", v.Path)
		var verified, ended sync.WaitGroup
		killing := make(chan struct{})
		for _, o := range all {
			volume, err := client.Dial(t.Context(), v.Server.Socket)
			must(t, err)
			stripes := volume.Size() / zbd.BlockSize / stripeBlocks / owners
			verified.Add(1)
			ended.Go(func() {
				var err error
				for stripe := int64(0); stripe < stripes && err == nil; stripe++ {
					err = o.verify(t, volume, (stripe*owners+o.number)*stripeBlocks, stripeBlocks, true)
				}
				verified.Done()
				for err == nil {
					err = o.act(t, volume, stripes)
				}
				select {
				case <-killing:
				default:
					t.Errorf("before the kill: %v", err)
				}
				_ = volume.Close() // its server has gone
			})
		}
		verified.Wait()
		for round == 0 && v.Status(t).ZoneRewrites == 0 && !t.Failed() {
			time.Sleep(50 * time.Millisecond)
		}
		time.Sleep(time.Duration(random.IntN(500)) * time.Millisecond)
		cleaned += v.Status(t).ZoneRewrites
		close(killing)
		must(t, cmd.Process.Kill())
		ended.Wait()
		_ = cmd.Wait() // it was killed
	}
	t.Logf("%d zones were compacted", cleaned)
}
