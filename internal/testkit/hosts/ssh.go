package hosts

import (
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"
)

// A stand-in for ssh, because OpenSSH's handshake would cost more than the jobs
// that it starts. What matters is the same: a session is a TCP connection, the
// command gets little of the caller's environment, and it outlives the caller.

// The first arguments that make the importing program play a part.
const (
	asClient = "-as-ssh"
	asServer = "-as-sshd"
)

// sshFailed is the status by which ssh says that the fault was not the command's.
const sshFailed = 255

func init() {
	if len(os.Args) < 3 || os.Args[1] != asClient && os.Args[1] != asServer {
		return
	}
	var err error
	status := sshFailed
	if os.Args[1] == asServer {
		err = serve(os.Args[2])
	} else {
		status, err = login(os.Args[2:])
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "ssh:", err)
	}
	syscall.Exit(status)
}

// A frame goes from the server to the client. The other way go the command, as
// a line in Go's quotes, and then its standard input.
type frame struct {
	Stream int // 1 or 2, or 0 for the last frame
	Data   []byte
	Status int
}

// serve prints ready once it listens, and serves until standard input closes.
func serve(ready string) error {
	if _, err := os.Stat("/run/netns/login"); err != nil || os.Getppid() != 1 {
		return errors.New("the server runs only on a node of a private cluster")
	}
	listener, err := net.Listen("tcp4", ":22")
	if err != nil {
		return err
	}
	fmt.Println(ready)
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go session(conn)
		}
	}()
	_, err = io.Copy(io.Discard, os.Stdin)
	return err
}

type writerFunc func([]byte) (int, error)

func (w writerFunc) Write(data []byte) (int, error) { return w(data) }

func session(conn net.Conn) {
	defer func() { _ = conn.Close() }()
	var command string
	if _, err := fmt.Fscanf(conn, "%q\n", &command); err != nil {
		return
	}
	var lock sync.Mutex
	encoder := gob.NewEncoder(conn)
	send := func(f frame) error {
		lock.Lock()
		defer lock.Unlock()
		return encoder.Encode(f)
	}
	stream := func(number int) writerFunc {
		return func(data []byte) (int, error) { return len(data), send(frame{Stream: number, Data: data}) }
	}

	cmd := exec.Command("/bin/sh", "-c", command)
	cmd.Env = []string{"HOME=" + os.Getenv("HOME"), "PATH=" + os.Getenv("PATH"), "TMPDIR=" + privateTemp}
	cmd.Dir, cmd.Stdout, cmd.Stderr = "/", stream(1), stream(2)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	stdin, err := cmd.StdinPipe()
	if err != nil {
		return
	}
	drained := make(chan struct{})
	go func() {
		defer close(drained)
		_, _ = io.Copy(stdin, conn) // the command need not read it all
		_ = stdin.Close()
		_, _ = io.Copy(io.Discard, conn) // closing with input unread would drop our output
	}()
	_ = cmd.Run() // the status tells; -1 reads as sshFailed
	if send(frame{Status: cmd.ProcessState.ExitCode() & sshFailed}) == nil {
		<-drained
	}
}

// login takes ssh's arguments. Of the options it obeys -n and -o ConnectTimeout.
func login(args []string) (status int, err error) {
	var host string
	input, timeout := io.Reader(os.Stdin), time.Hour
	for len(args) > 0 && (host == "" || strings.HasPrefix(args[0], "-")) {
		word := args[0]
		if args = args[1:]; len(word) == 2 && word[0] == '-' && strings.Contains("oplFi", word[1:]) && len(args) > 0 {
			word, args = word+args[0], args[1:]
		}
		if text, ok := strings.CutPrefix(word, "-oConnectTimeout="); ok {
			if timeout, err = time.ParseDuration(text + "s"); err != nil {
				return sshFailed, err
			}
		} else if word == "-n" {
			input = strings.NewReader("")
		} else if !strings.HasPrefix(word, "-") {
			host = word
		}
	}
	conn, err := connect(host, timeout)
	if err != nil {
		return sshFailed, err
	}
	go func() { // a broken connection shows below
		_, _ = io.Copy(conn, io.MultiReader(strings.NewReader(strconv.Quote(strings.Join(args, " "))+"\n"), input))
		_ = conn.CloseWrite()
	}()
	for decoder := gob.NewDecoder(conn); ; {
		var f frame
		if err := decoder.Decode(&f); err != nil {
			return sshFailed, fmt.Errorf("connection to %s closed by remote host", host)
		}
		if f.Stream == 0 {
			return f.Status, nil
		}
		if _, err := []*os.File{1: os.Stdout, 2: os.Stderr}[f.Stream].Write(f.Data); err != nil {
			return sshFailed, err
		}
	}
}

// connect knows only the cluster's nodes, by name or address, and asks no resolver.
func connect(host string, timeout time.Duration) (*net.TCPConn, error) {
	table, err := os.ReadFile("/run/hosts")
	if err != nil {
		return nil, err
	}
	for line := range strings.Lines(string(table)) {
		address, name, _ := strings.Cut(strings.TrimSpace(line), " ")
		if host != name && host != address {
			continue
		}
		deadline := time.Now().Add(timeout)
		conn, err := net.DialTimeout("tcp4", address+":22", timeout)
		if err == nil {
			return conn.(*net.TCPConn), nil
		}
		if !errors.Is(err, syscall.ECONNREFUSED) {
			// Our bridge gives up on a silent host in seconds. Behind a router nothing does.
			time.Sleep(time.Until(deadline))
			err = syscall.ETIMEDOUT
		}
		return nil, fmt.Errorf("connect to host %s: %w", host, err)
	}
	return nil, fmt.Errorf("could not resolve hostname %s", host)
}
