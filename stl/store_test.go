package stl

import (
	"maps"
	"slices"

	"stld/metadata"
)

// memoryStore is a Store that remembers each of its states.
type memoryStore struct {
	states []storeState // the last is the current one
	fail   error
	batch  func() // is called after each batch
}

type storeState struct {
	checkpoint metadata.Checkpoint
	pages      map[int][]byte
}

func (m *memoryStore) current() storeState {
	if len(m.states) == 0 {
		return storeState{}
	}
	return m.states[len(m.states)-1]
}

func (m *memoryStore) push(s storeState) { m.states = append(m.states[max(0, len(m.states)-16):], s) }

func (m *memoryStore) Load(accept func(metadata.Checkpoint) error, load func(metadata.Page) error) error {
	s := m.current()
	if s.pages == nil {
		return metadata.ErrNoCheckpoint
	}
	err := accept(s.checkpoint)
	for _, number := range slices.Sorted(maps.Keys(s.pages)) {
		if err == nil && len(s.pages[number]) > 0 {
			err = load(metadata.Page{Number: number, Data: s.pages[number]})
		}
	}
	return err
}

func (m *memoryStore) Save(next func() ([]metadata.Page, metadata.Checkpoint, bool, error)) error {
	for {
		pages, c, last, err := next()
		if err != nil {
			return err
		} else if m.fail != nil {
			return m.fail
		}
		s := storeState{c, map[int][]byte{}}
		maps.Copy(s.pages, m.current().pages)
		for _, p := range pages {
			s.pages[p.Number] = slices.Clone(p.Data)
		}
		if m.push(s); m.batch != nil {
			m.batch()
		}
		if last {
			return nil
		}
	}
}

// empty is what deleting Badger's folder does.
func (m *memoryStore) empty() { m.push(storeState{}) }

func (m *memoryStore) SetAside() error {
	m.push(storeState{})
	return nil
}
