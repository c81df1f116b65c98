package daemon

import "stld/internal/disks"

// rememberVolume lets the next start see whether another disk has taken this one's path.
func (d *daemon) rememberVolume() {
	if err := disks.CheckRecord(d.conf, d.volume.ID()); err != nil {
		d.Log.Warn().Err(err).Str("volume", d.volume.ID()).Msg("the record of the volume that this name last had was ignored")
	}
	if d.ReadOnly {
		return
	}
	if err := disks.RememberVolume(d.conf, d.volume.ID()); err != nil {
		d.Log.Warn().Err(err).Str("volume", d.volume.ID()).
			Msg("cannot record the volume's identity in metadata.dir; set device.volume, so that no other disk is served under this name")
	}
}
