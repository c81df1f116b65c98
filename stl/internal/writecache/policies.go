package writecache

import (
	"fmt"

	"stld/conf"
	"stld/stl/internal/policy"
	"stld/stl/internal/policy/amphisbaena"
	"stld/stl/internal/policy/fifolog"
	"stld/stl/internal/policy/hswd"
	"stld/stl/internal/policy/pore"
	"stld/stl/internal/policy/ucache"
)

// newPolicy returns a paper's policy.
func newPolicy(settings conf.Cache, c *policy.Cache) (policy.Policy, error) {
	switch settings.Policy {
	case "ucache":
		return ucache.New(c, settings.UCache)
	case "amphisbaena":
		return amphisbaena.New(c, settings.Amphisbaena)
	case "hswd":
		return hswd.New(c, settings.HSWD), nil
	case "pore":
		return pore.New(c, settings.PORE), nil
	case "e-region", "fifo-log": // the papers' baselines, which only replay offers
		if c.Map.Total().Cached == 0 {
			return fifolog.New(c, settings.Policy == "fifo-log"), nil
		}
	}
	return nil, fmt.Errorf("there is no policy %q. Use auto, ucache, amphisbaena, hswd or pore", settings.Policy)
}
