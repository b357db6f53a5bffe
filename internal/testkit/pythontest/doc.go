// Package pythontest runs the programs of python/tests and the Python examples on
// real ranks, with the interpreter that scripts/with-python chooses.
package pythontest
