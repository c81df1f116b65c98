package conf

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/BurntSushi/toml"
)

func TestExampleShowsEveryKeyWithItsDefault(t *testing.T) {
	example, err := os.ReadFile("stld.example.toml")
	if err != nil {
		t.Fatal(err)
	}
	// The example shows root's folders.
	forThisUser := strings.NewReplacer(stateRoot(0), stateRoot(os.Geteuid()), runtimeRoot(0), RuntimeRoot(), "NAME", "disk")
	uncommented := regexp.MustCompile(`(?m)^#(\w+ = )`).ReplaceAllString(forThisUser.Replace(string(example)), "$1")

	for _, text := range []string{string(example), uncommented} {
		got := mustLoad(t, text)
		want := Default("disk", got.Device.Path)
		if want.Cache.MemoryLimitGrows = text != uncommented; got != want {
			t.Errorf("the example gives\n%+v, and the defaults are\n%+v", got, want)
		}
	}
	meta, err := toml.Decode(uncommented, new(struct{}))
	if err != nil {
		t.Fatal(err)
	}
	for key := range keysOf(new(Config), "") {
		if !meta.IsDefined(strings.Split(key, ".")...) {
			t.Errorf("the example lacks %s", key)
		}
	}
}
