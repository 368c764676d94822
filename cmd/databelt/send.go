package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"databelt.dev/databelt/cmd/internal/send"
)

func sendCommand() *cobra.Command {
	var (
		request send.Request
		trust   trustFlag
		asJSON  bool
	)
	cmd := &cobra.Command{
		Use:   "send URL --type TYPE [FILE]",
		Short: "Post a file or standard input as an event",
		Long: `Post a file or standard input to a Broker as the data of one CloudEvent.

The bytes are streamed as they are. With no FILE, or with -, standard input is
read; with no FILE on a terminal, the event has no data. The workflow id that is
printed is the one that "databelt trace" takes.

The exit code is 2 for a bad URL or attribute, an unreadable file or a 4xx
answer, and 1 for any other failure.`,
		Example: `  databelt send http://127.0.0.1:8080/default/default --type frame.captured frame.jpg
  echo '{"level": 3}' | databelt send http://127.0.0.1:8080/default/default \
      --type gauge.read --subject gauge-7 --attribute region=danube`,
		Args: cobra.RangeArgs(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			// A read of standard input cannot be cancelled, and there is nothing
			// to tidy: the node discards an upload that breaks off.
			signal.Reset(os.Interrupt, syscall.SIGTERM)

			request.URL = args[0]
			if len(args) == 2 {
				if request.File = args[1]; request.File == "" {
					return badInput(errors.New("the file's name is empty"))
				}
			}
			if request.File == "-" || !send.IsTerminal(cmd.InOrStdin()) {
				request.Stdin = cmd.InOrStdin()
			}
			if send.IsTerminal(cmd.ErrOrStderr()) {
				request.Progress = cmd.ErrOrStderr()
			}
			request.Token = cmp.Or(request.Token, os.Getenv("DATABELT_TOKEN"))
			var err error
			if request.TLS, err = trust.config(); err != nil {
				return badInput(err)
			}

			result, err := send.Post(cmd.Context(), request)
			switch {
			case errors.As(err, &send.InputError{}):
				return badInput(err)
			case err != nil:
				return err
			case asJSON:
				return printJSON(cmd.OutOrStdout(), result)
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), result)
			return err
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&request.Type, "type", "", "the event's type (required)")
	flags.StringVar(&request.Source, "source", "", "the event's source (default "+send.DefaultSource+")")
	flags.StringVar(&request.ID, "id", "", "the event's id (default: a random one)")
	flags.StringVar(&request.Subject, "subject", "", "the event's subject")
	flags.StringVar(&request.ContentType, "content-type", "", "the data's media type (default: from the file's extension, else from its first bytes)")
	flags.StringArrayVar(&request.Attributes, "attribute", nil, "a further attribute, as `name=value`; may be repeated")
	flags.StringVar(&request.Workflow, "workflow", "", "the id of the workflow run to join (default: a new one)")
	flags.StringVar(&request.Token, "token", "", "a bearer token (default $DATABELT_TOKEN)")
	trust.addTo(flags)
	flags.BoolVar(&asJSON, "json", false, "print the result as JSON")
	cobra.CheckErr(cmd.MarkFlagRequired("type"))
	return cmd
}
