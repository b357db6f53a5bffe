package adapter

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// system makes a root from lines of "path", "path=text" and "path>target".
func system(t *testing.T, files ...string) string {
	root := t.TempDir()
	for _, file := range files {
		path, text, _ := strings.Cut(file, "=")
		path, target, isLink := strings.Cut(path, ">")
		path = filepath.Join(root, strings.Replace(path, "IB/", "sys/class/infiniband/", 1))
		err := os.MkdirAll(filepath.Dir(path), 0o755)
		switch {
		case err != nil:
		case isLink:
			err = os.Symlink(target, path)
		default:
			err = os.WriteFile(path, []byte(text+"\n"), 0o644)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return root
}

func TestList(t *testing.T) {
	const verbs = "dev/infiniband/uverbs0"
	for name, c := range map[string]struct {
		files []string
		want  []Adapter
		pins  bool
	}{
		"none":       {[]string{"dev/null", "dev/cxi_sbl"}, nil, false},
		"InfiniBand": {[]string{verbs, "IB/mlx4_0/ports/1/link_layer=Ethernet", "IB/mlx4_0/ports/2/link_layer=InfiniBand"}, []Adapter{{"mlx4_0", InfiniBand, true}}, true},
		"container":  {[]string{"IB/mlx5_0/ports/1/link_layer=InfiniBand", "sys/class/cxi/cxi0/uevent"}, []Adapter{{"cxi0", Slingshot, false}, {"mlx5_0", InfiniBand, false}}, false},
		"RoCE":       {[]string{verbs, "IB/rxe0/ports/1/link_layer=Ethernet"}, []Adapter{{"rxe0", RoCE, true}}, true},
		"iWARP":      {[]string{verbs, "IB/siw0/node_type=4: RNIC", "IB/siw0/ports/1/link_layer=Ethernet"}, []Adapter{{"siw0", IWARP, true}}, true},
		"Omni-Path":  {[]string{"dev/hfi1_0", "IB/hfi1_0/ports/1/link_layer=InfiniBand"}, []Adapter{{"hfi1_0", OmniPath, true}}, true},
		"renamed":    {[]string{"dev/hfi1_0", "IB/opap24s0/device/driver>../drivers/hfi1"}, []Adapter{{"opap24s0", OmniPath, true}}, true},
		"EFA":        {[]string{verbs, "IB/rdmap0s6/device/driver>../drivers/efa"}, []Adapter{{"rdmap0s6", EFA, true}}, true},
		"Slingshot":  {[]string{"dev/cxi0", "dev/cxi1", "dev/cxi_sbl", "sys/class/cxi/cxi0/uevent"}, []Adapter{{"cxi0", Slingshot, true}, {"cxi1", Slingshot, true}}, true},
		"xpmem":      {[]string{"dev/xpmem"}, nil, true},
	} {
		root := system(t, c.files...)
		if got := List(root); !slices.Equal(got, c.want) || PinsMemory(root) != c.pins {
			t.Errorf("%s: got %v, pinning %v; want %v, %v", name, got, PinsMemory(root), c.want, c.pins)
		}
	}
}

func TestKindsCountsUsableAdaptersOnce(t *testing.T) {
	root := system(t, "dev/cxi0", "dev/cxi1", "IB/mlx5_0/ports/1/link_layer=Ethernet")
	if got := Kinds(root); !slices.Equal(got, []Kind{Slingshot}) {
		t.Errorf("got %v", got)
	}
}
