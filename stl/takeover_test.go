package stl

import (
	"errors"
	"fmt"
	"path/filepath"
	"testing"

	"stld/internal/crashdisk"
	"stld/recovery"
	"stld/stl/internal/zonelog"
	"stld/zbd"
)

// With a handover file, the death of the process loses no answered write.
func TestTakeover(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		for i, s := range shapes {
			r := newRig(t, s, policy)
			r.close()
			breaks := 0
			r.settings.HandoverPath = filepath.Join(t.TempDir(), fmt.Sprint("staging", i))
			r.settings.OnBreak = func() error { breaks++; return nil }
			r.open()
			for range 40 {
				r.tighten()
				r.stopAfter(r.random.IntN(300), func() {
					for range r.random.IntN(60) {
						r.act()
					}
				})
				r.kill()
				for r.stopAfter(r.random.IntN(150), r.open) {
					r.kill()
				}
				r.accept(func(block int64) []content {
					if c, ok := r.doubted[block]; ok {
						return []content{c}
					}
					return nil
				})
			}
			if breaks > 0 {
				t.Fatalf("%d takeovers were refused", breaks)
			}
			// What was taken over is as safe as before against a power cut, which also takes the file.
			r.cut()
			r.settings.HandoverPath += "-after-boot"
			r.open()
			if r.acceptCrash(); breaks != 1 {
				t.Fatal("a start without the file did not report the break")
			}
		}
	})
}

func TestTakeoverIsRefusedAfterAnotherRun(t *testing.T) {
	r := newRig(t, smr, "auto")
	r.close()
	path, refusal := filepath.Join(t.TempDir(), "staging"), errors.New("break")
	r.settings.HandoverPath = path
	r.open()
	r.writeBlocks(1, 1)
	r.kill()

	r.settings.HandoverPath = ""
	r.open()
	r.acceptCrash()
	r.writeBlocks(1, 1)
	r.flush()
	r.kill()

	r.settings.HandoverPath, r.settings.OnBreak = path, func() error { return refusal }
	for range 2 { // a refusal leaves nothing that would let the next start through
		if err := r.tryOpen(); !errors.Is(err, refusal) {
			t.Fatalf("got %v", err)
		}
	}
	r.settings.OnBreak = nil
	r.open()
	r.expectAll()
}

// Rule 7 across a restart: the drive may have dropped what the file points to.
func TestTakeoverIsRefusedAfterAFailedFlush(t *testing.T) {
	for _, atStart := range []bool{false, true} {
		r := newRig(t, smr, "auto")
		r.close()
		r.settings.HandoverPath = filepath.Join(t.TempDir(), "staging")
		r.open()
		r.writeBlocks(1, 1)
		r.zoned.Hook = func(c crashdisk.Command) error {
			if c.Kind == crashdisk.Flush {
				return crashdisk.ErrMedium
			}
			return nil
		}
		if atStart {
			r.kill()
			r.expectError(r.tryOpen(), recovery.ErrFlush, "the-disk")
		} else if r.Flush() == nil {
			t.Fatal("the flush passed")
		}
		r.kill()
		refusal := errors.New("break")
		r.zoned.Hook, r.settings.OnBreak = nil, func() error { return refusal }
		r.expectError(r.tryOpen(), refusal, "")
	}
}

// The end of a moved block is still held back when its zone fails, and then the process dies.
func TestTakeoverOfABlockThatCannotBeCompleted(t *testing.T) {
	for _, rescued := range []bool{false, true} {
		r := fullRig(t, smr, "auto")
		r.close()
		breaks := 0
		r.settings.HandoverPath, r.settings.OnBreak = filepath.Join(t.TempDir(), "staging"), func() error { breaks++; return nil }
		r.open()
		r.trim(100*blockSize, 28*blockSize)
		r.flush()
		r.merge(1)
		r.zoned.SetCondition(r.unitOf(99), zbd.ReadOnly)
		if rescued {
			r.must(r.update((*zonelog.Tx).PadAll))
		}
		r.kill()
		r.open()
		r.zoned.Forgive() // a read-only zone does not show where it ends
		if r.expectAll(); (breaks == 0) != rescued {
			t.Fatalf("rescued: %t; %d takeovers were refused", rescued, breaks)
		}
	}
}

// Two heads hold a block back, and both zones fail.
func TestTwoZonesFailWithABlockHeldBack(t *testing.T) {
	for _, die := range []bool{false, true} {
		t.Run(fmt.Sprint("die=", die), func(t *testing.T) {
			r := newRig(t, smr, "auto")
			r.close()
			breaks := 0
			r.settings.HandoverPath, r.settings.OnBreak = filepath.Join(t.TempDir(), "staging"), func() error { breaks++; return nil }
			r.open()
			r.writeBlocks(64, 20)
			r.writeBlocks(200, 10)
			r.settle()
			r.merge(1)
			r.writeBlocks(200, 10)
			r.must(r.update(r.destager.All))
			for _, block := range []int64{209, 83} { // the last of two open zones
				r.zoned.SetCondition(r.unitOf(block), zbd.ReadOnly)
			}
			var failure error
			moved := r.unitOf(83)
			r.during(1, func(c crashdisk.Command) error {
				if c.Kind == crashdisk.Write && !c.Done && r.tx.Space().Zones.Retired == 2 {
					if die && r.unitOf(83) == moved { // until the second block has been saved
						return nil
					} else if die {
						panic(stop{})
					}
					if _, err := r.ReadAt(make([]byte, blockSize), 209*blockSize); err != nil {
						failure = err
					}
				}
				return nil
			}, r.flush)
			if die {
				r.kill()
				r.open()
				_, failure = r.ReadAt(make([]byte, blockSize), 209*blockSize)
			}
			if failure != nil {
				t.Fatalf("%d takeovers refused; %v", breaks, failure)
			}
		})
	}
}
