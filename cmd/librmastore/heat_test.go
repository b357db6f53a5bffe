package main

import (
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/heattest"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

func TestHeat(t *testing.T) {
	skipIfShort(t)
	for _, language := range []string{"c", "f90"} {
		t.Run(language, func(t *testing.T) {
			plain, tolerant := "../../examples/heat/plain."+language, "../../examples/heat/heat."+language
			heattest.Lines(t, plain, tolerant)
			heattest.Check(t, compile(t, tolerant, "-O2"))
		})
	}
}

func TestPlainHeat(t *testing.T) {
	skipIfShort(t)
	heattest.Undisturbed(t, mpitest.Compile(t, "../../examples/heat/plain.c"))
	heattest.Undisturbed(t, mpitest.Compile(t, "../../examples/heat/plain.f90"))
}
