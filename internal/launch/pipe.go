package launch

import (
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// pipe copies what other processes write to it into a writer. Unlike the pipes
// of os/exec, it can stop waiting for a stray process that holds it open
// without losing what a slow writer has yet to be given.
type pipe struct {
	reader, writer *os.File
	draining       atomic.Bool
	copying        sync.WaitGroup
}

// drainPatience is how long an empty pipe is watched after the launcher has ended.
const drainPatience = time.Second

func newPipe(to io.Writer) (*pipe, error) {
	reader, writer, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	p := &pipe{reader: reader, writer: writer}
	p.copying.Go(func() { _, _ = io.Copy(to, p) })
	return p, nil
}

// Read is for the copying goroutine.
func (p *pipe) Read(buffer []byte) (int, error) {
	if p.draining.Load() {
		_ = p.reader.SetReadDeadline(time.Now().Add(drainPatience))
	}
	return p.reader.Read(buffer)
}

// drain returns when all that has been written has been copied, and closes the pipe.
func (p *pipe) drain() {
	_ = p.writer.Close()
	p.draining.Store(true)
	_ = p.reader.SetReadDeadline(time.Now().Add(drainPatience))
	p.copying.Wait()
	_ = p.reader.Close()
}
