// This is the program that the snippets in the docs are cut from.
package snippet

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"testing"
	"time"

	"github.com/rmastore/rmastore/checkpoint"
	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/rma"
)

var _ = []any{bytes.Equal, errors.Is, fmt.Println, io.Copy, log.Fatal, os.Getenv, testing.Short, time.Now, mpitest.Run, layout.New, checkpoint.Run}

var (
	ctx   context.Context
	err   error
	comm  *rma.Comm
	store *engine.Store

	first         uint64
	values, state []float64
	step, steps   int
	done          bool
	dir           string

	myTile, myStripe engine.Rect
)

func check(error)                   {}
func compute(...any) error          { return nil }
func run(context.Context) error     { return nil }
func recover(context.Context) error { return nil }
