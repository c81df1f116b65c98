package extent

import "iter"

// MaxNotes bounds the numbers of notes.
const MaxNotes = 1 << 25

// Note returns a note, or 0 if it was never set.
func (m *Map) Note(number int) uint32 {
	if number >= len(m.notes) {
		return 0
	}
	return m.notes[number]
}

// SetNote changes a note.
func (m *Map) SetNote(number int, value uint32) {
	if m.Note(number) == value {
		return
	}
	if more := number + 1 - len(m.notes); more > 0 {
		m.notes = append(m.notes, make([]uint32, more)...)
	}
	m.digest += digestOfNote(number, value) - digestOfNote(number, m.notes[number])
	m.notes[number] = value
	m.dirty.Add(number / pageNotes)
}

// Notes yields the notes that are not 0.
func (m *Map) Notes() iter.Seq2[int, uint32] {
	return func(yield func(int, uint32) bool) {
		for number, value := range m.notes {
			if value != 0 && !yield(number, value) {
				return
			}
		}
	}
}
