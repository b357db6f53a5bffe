package layout_test

import (
	"flag"
	"os"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/layouttest"
)

func TestMain(m *testing.M) {
	layouttest.Seed(1000)
	flag.Parse()
	os.Exit(m.Run())
}
