package metadata

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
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
	if err != nil || size > int64(discardFile+(compactAtTables+2)*pageBytes) {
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
