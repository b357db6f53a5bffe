// Hello prints the kind of MPI that it was built for.
package main

import (
	"fmt"

	"github.com/rmastore/rmastore/internal/launch"
	_ "github.com/rmastore/rmastore/rma"
)

func main() {
	library, _ := launch.Linked()
	fmt.Print(library.Kind)
}
