// Command hello prints the MPI that its build tags select.
package main

import (
	"fmt"

	"github.com/rmastore/rmastore/internal/launch"
)

func main() { fmt.Print(launch.BuiltFor) }
