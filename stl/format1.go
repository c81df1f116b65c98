package stl

import "stld/internal/ondisk"

// migrate turns a volume of format 1 into one of format 2.
// Nothing else in the engine knows format 1.
func (v *Volume) migrate(state *ondisk.State, journal *ondisk.Journal) error {
	if _, old := state.Table.(ondisk.Homes); !old {
		return nil
	}
	if err := journal.Migrate(state.Map, state.Carried); err != nil {
		return err
	}
	state.Table = ondisk.Extents{Map: state.Map}
	if err := state.Adopt(); err != nil { // the overflow area has changed the numbers of the segments
		return err
	}
	v.checkpoints.StartOver()
	v.options.Log.Info().Bool("checksums", v.media.Checksums).Msg("migrated the volume from format 1 to format 2; no data was copied, and an older stld no longer opens it")
	return nil
}
