package trace_test

import (
	"context"
	"log"
	"os"
	"os/exec"

	"github.com/rmastore/rmastore/trace"
)

func Example() {
	job := exec.Command("mpirun", "-n", "4", "./solver")
	job.Stdout, job.Stderr = os.Stdout, os.Stderr
	t, err := trace.Run(context.Background(), job, trace.Config{})
	if err != nil {
		log.Fatal(err)
	}
	if err := t.WriteText(os.Stdout); err != nil {
		log.Fatal(err)
	}
}
