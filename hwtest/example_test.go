package hwtest_test

import (
	"context"
	"fmt"
	"os"

	"github.com/rmastore/rmastore/hwtest"
)

// This is a whole program, to be started with mpirun or srun.
func Example() {
	report, first := hwtest.Run(context.Background(), hwtest.Config{Kill: true})
	if first {
		fmt.Print(report)
	}
	if !report.OK() {
		os.Exit(1)
	}
}
