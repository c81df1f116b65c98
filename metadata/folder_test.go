package metadata

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func savePages(f Folder, seq uint64, pages ...Page) error {
	return f.Save(func() ([]Page, Checkpoint, bool, error) { return pages, Checkpoint{From: Mark{Seq: seq}}, true, nil })
}

func loadPages(f Folder) (seq uint64, pages map[int]string, err error) {
	pages = map[int]string{}
	err = f.Load(func(c Checkpoint) error { seq = c.From.Seq; return nil }, func(p Page) error { pages[p.Number] = string(p.Data); return nil })
	return seq, pages, err
}

func TestFolderKeepsTheLatestPages(t *testing.T) {
	f := Folder{Dir: filepath.Join(t.TempDir(), "new", "folder")}
	if _, _, err := loadPages(f); !errors.Is(err, ErrNoCheckpoint) {
		t.Fatal(err)
	}
	if err := errors.Join(
		savePages(f, 1, Page{1, []byte("a")}, Page{2, []byte("b")}, Page{300, []byte("c")}),
		savePages(f, 2, Page{1, []byte("d")}, Page{2, nil}, Page{4, nil}),
	); err != nil {
		t.Fatal(err)
	}
	for _, f.ReadOnly = range []bool{true, false} {
		if seq, pages, err := loadPages(f); err != nil || seq != 2 || len(pages) != 2 || pages[1] != "d" || pages[300] != "c" {
			t.Fatal(seq, pages, err)
		}
	}
	if err := f.SetAside(); err != nil {
		t.Fatal(err)
	}
	if _, _, err := loadPages(f); !errors.Is(err, ErrNoCheckpoint) {
		t.Fatal(err)
	}
}

func TestFolderStaysBounded(t *testing.T) {
	f, pageBytes := Folder{Dir: t.TempDir()}, 100_000
	for seq := range uint64(30) {
		if err := savePages(f, seq, Page{7, bytes.Repeat([]byte{byte(seq)}, pageBytes)}); err != nil {
			t.Fatal(err)
		}
	}
	var size int64
	err := filepath.Walk(f.Dir, func(_ string, info fs.FileInfo, err error) error { size += info.Size(); return err })
	const discardFile = 1 << 20
	if err != nil || size > int64(discardFile+(minFreshTables+2)*pageBytes) {
		t.Fatalf("%d bytes: %v", size, err)
	}
}

func TestFolderThatCannotBeWritten(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(file, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	if err := savePages(Folder{Dir: file}, 1); err == nil {
		t.Fatal("saved into a file")
	}
}

// A checkpoint is sent before the digest is known, so damage must outweigh what was made of it.
func TestDamageOutweighsARefusal(t *testing.T) {
	f, page := Folder{Dir: t.TempDir()}, bytes.Repeat([]byte{1}, 100_000)
	err := savePages(f, 0x4142434445464748, Page{1, page}, Page{2, page})
	tables, _ := filepath.Glob(filepath.Join(f.Dir, databaseName, "*.sst"))
	if err != nil || len(tables) != 1 {
		t.Fatal(err, tables)
	}
	data, _ := os.ReadFile(tables[0])
	if err := os.WriteFile(tables[0], bytes.Replace(data, []byte("HGFEDCBA"), []byte("HGFEDCBa"), 1), 0o600); err != nil {
		t.Fatal(err)
	}
	refusal := errors.New("ahead")
	if err := f.Load(func(Checkpoint) error { return refusal }, nil); err == nil || errors.Is(err, refusal) {
		t.Fatal(err)
	}
}

func saveOnto(f Folder, base *Checkpoint, seq uint64, pages ...Page) error {
	return f.SaveOnto(base, func() ([]Page, Checkpoint, bool, error) { return pages, *numbered(seq), true, nil })
}

func numbered(seq uint64) *Checkpoint { return &Checkpoint{From: Mark{Seq: seq}} }

// eitherWay runs a test with Badger in a worker, and in this process.
func eitherWay(t *testing.T, test func(*testing.T)) {
	usual := canBeWorker
	if !usual() {
		t.Fatal("this module's tests should use a worker")
	}
	t.Run("worker", test)
	canBeWorker = func() bool { return false }
	defer func() { canBeWorker = usual }()
	t.Run("in process", test)
}

func TestSaveOntoBuildsOnlyOnItsBase(t *testing.T) {
	eitherWay(t, func(t *testing.T) {
		f := Folder{Dir: t.TempDir()}
		if err := errors.Join(
			saveOnto(f, nil, 1, Page{1, []byte("a")}),
			saveOnto(f, numbered(1), 2, Page{1 << 31, bytes.Repeat([]byte("b"), 128<<10)}),
		); err != nil {
			t.Fatal(err)
		}
		for _, base := range []*Checkpoint{nil, numbered(1), numbered(3)} {
			if err := f.SaveOnto(base, nil); !errors.Is(err, ErrDiverged) {
				t.Errorf("onto %v: %v", base, err)
			}
		}
		refusal := errors.New("the volume has failed")
		err := f.SaveOnto(numbered(2), func() ([]Page, Checkpoint, bool, error) { return nil, Checkpoint{}, false, refusal })
		if !errors.Is(err, refusal) || errors.Is(err, ErrDiverged) {
			t.Errorf("the caller's own error became %v", err)
		}
		if seq, pages, err := loadPages(f); err != nil || seq != 2 || len(pages) != 2 || len(pages[1<<31]) != 128<<10 {
			t.Fatal(seq, len(pages), err)
		}
	})
}

func TestAChangedFolderNeverLoadsWithPagesMissing(t *testing.T) {
	each := func(pattern string, change func(path string) error) func(string) error {
		return func(dir string) error {
			paths, err := filepath.Glob(filepath.Join(dir, pattern))
			for _, path := range paths {
				err = errors.Join(err, change(path))
			}
			return err
		}
	}
	garble := func(path string) error { return os.WriteFile(path, bytes.Repeat([]byte{0x7f}, 5000), 0o600) }
	changes := map[string]func(dir string) error{
		"deleted":         os.RemoveAll,
		"emptied":         each("*", os.Remove),
		"no tables":       each("*.sst", os.Remove),
		"no manifest":     each("MANIFEST", os.Remove),
		"garbled tables":  each("*.sst", garble),
		"garbled":         each("*", garble),
		"cut to one byte": each("*", func(path string) error { return os.Truncate(path, 1) }),
		"replaced": func(dir string) error {
			other := Folder{Dir: t.TempDir()}
			return errors.Join(savePages(other, 9, Page{9, []byte("z")}), os.RemoveAll(dir), os.Rename(other.database(), dir))
		},
	}
	eitherWay(t, func(t *testing.T) {
		for name, change := range changes {
			for _, during := range []bool{false, true} {
				if during && !canBeWorker() && (strings.HasPrefix(name, "garbled") || strings.HasPrefix(name, "cut")) {
					continue // only a worker can outlive the truncation of a file that Badger has mapped
				}
				f := Folder{Dir: t.TempDir()}
				err := saveOnto(f, nil, 1, Page{1, []byte("a")})
				if err == nil && !during {
					err = change(f.database())
				}
				if err != nil {
					t.Fatal(err)
				}
				next := func() (_ []Page, _ Checkpoint, _ bool, err error) {
					if during {
						err = change(f.database())
					}
					return []Page{{2, []byte("b")}}, *numbered(2), true, err
				}
				err = f.SaveOnto(numbered(1), next)
				if during && err != nil && !errors.Is(err, ErrDiverged) { // SIGBUS looks like a full disk
					err = saveOnto(f, numbered(1), 2)
				}
				if !errors.Is(err, ErrDiverged) {
					t.Errorf("%s (during the save: %t): %v", name, during, err)
				}
				if seq, pages, err := loadPages(f); err == nil && seq != 9 && len(pages) != int(seq) {
					t.Errorf("%s (during the save: %t): loaded checkpoint %d with %v", name, during, seq, pages)
				}
				if err := errors.Join(f.SetAside(), saveOnto(f, nil, 3)); err != nil {
					t.Errorf("%s (during the save: %t): starting again: %v", name, during, err)
				}
			}
		}
	})
}

func TestAnotherProgramIsInitialisedOnce(t *testing.T) {
	dir := t.TempDir()
	program := filepath.Join(dir, "host")
	if out, err := exec.Command("go", "build", "-o", program, "./testdata/host").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	cmd := exec.Command(program)
	cmd.Env = []string{"HOST_DIR=" + dir}
	if out, err := cmd.CombinedOutput(); err != nil || string(out) != "starting\npage 7 holds data\n" {
		t.Fatalf("%v: %s", err, out)
	}
}
