package releasetest

import (
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

func TestAProgramWithItsOwnBindingAttaches(t *testing.T) {
	launcher, s := mpitest.Launcher(t), newShell(t)
	s.set("RMASTORE=" + mpitest.Build(t, "./cmd/rmastore"))
	s.run(`"$CHECKOUT/scripts/with-mpicc" go build -C "$CHECKOUT" -o "$WORK/attach" ./internal/testkit/releasetest/testdata/attach`)
	s.expect(`"$RMASTORE" run -n 3 -- ./attach`, "loaded 101")
	if launcher.Survives() {
		s.expect(`"$RMASTORE" run -n 3 -- ./attach die`, "loaded 101")
	}
	if launcher.ULFM { // without it the barrier waits for ever
		s.expect(`{ "$RMASTORE" run -n 3 --grace 1s -- ./attach world || true; } | grep -e loaded -e worked`, "loaded 101")
	}
}
