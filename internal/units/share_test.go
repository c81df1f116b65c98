package units

import "testing"

func TestShares(t *testing.T) {
	for text, want := range map[string]string{
		"80%": "80%", " 12.5 % ": "12.5%", "0.8": "80%", ".07": "7%", "0": "0%", "1": "100%", "250%": "250%",
		"80": "", "-5%": "", "NaN": "", "1e-1": "", "0,8": "", "%": "", "": "",
	} {
		var s Share
		if err := s.Set(text); (err != nil) != (want == "") || err == nil && s.String() != want {
			t.Errorf("%q gives %v, %v; want %q", text, s, err, want)
		}
	}
}
