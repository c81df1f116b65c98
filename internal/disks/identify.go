package disks

import "stld/recovery"

// Identify returns the identity of the volume on some devices. It writes nothing.
func Identify(d recovery.Disks) (string, error) {
	state, err := recovery.Salvage(d, nil)
	if err != nil {
		return "", err
	}
	return state.Volume.String(), nil
}
