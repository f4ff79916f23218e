//! The command's HTTP server. Clients that are silent or slow can neither stay nor crowd others out.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use futures_util::{StreamExt, stream};
use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use thorn_core::internal::share_of_open_files;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep, timeout};
use tokio_io_timeout::TimeoutWriter;

use crate::Result;

/// How long a client may take over the head of its next request, or leave a response unread.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);

const MAX_CLIENTS: usize = 1024;

/// A client keeps its place for this long after it connects or is answered, however many others
/// want one. That is the time for its request to arrive, or for its response to leave.
const GRACE: Duration = Duration::from_millis(250);

/// How long requests may take to finish, once the server stops.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);

/// The wait after a connection could not be accepted, or while no client is idle.
const PAUSE: Duration = Duration::from_millis(50);

pub async fn bind(address: &str) -> Result<TcpListener> {
    Ok(TcpListener::bind(address).await.map_err(|error| {
        format!("cannot listen on {address}: {error}; choose another with --listen HOST:PORT")
    })?)
}

/// Since when the server has waited for a client: for its next request, or for the rest of a body.
type IdleSince = watch::Sender<Option<Instant>>;

struct Client {
    task: AbortHandle,
    idle_since: Weak<IdleSince>,
}

/// Serves `app` until `stop` completes, and then lets the requests under way finish.
pub async fn serve(listener: TcpListener, app: Router, stop: impl Future<Output = ()>) {
    let max_clients = MAX_CLIENTS.min(share_of_open_files());
    let mut tasks = JoinSet::new();
    let mut clients = VecDeque::new();
    let stopping = watch::Sender::new(());
    let accept_all = async {
        loop {
            let stream = accept(&listener).await;
            make_room(&mut tasks, &mut clients, max_clients).await;
            let idle_since = Arc::new(IdleSince::new(Some(Instant::now())));
            let weak = Arc::downgrade(&idle_since);
            let task = tasks.spawn(serve_connection(
                stream,
                app.clone(),
                idle_since,
                stopping.subscribe(),
            ));
            clients.push_back(Client { task, idle_since: weak });
        }
    };
    tokio::select! {
        () = accept_all => {}
        () = stop => {}
    }
    drop(listener);
    stopping.send_replace(());
    let _ = timeout(SHUTDOWN_TIMEOUT, async { while tasks.join_next().await.is_some() {} }).await;
}

async fn accept(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => return stream,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(PAUSE).await;
            }
        }
    }
}

/// Waits until there are fewer than `max_clients`, and drops the one that has been idle longest if
/// that is what it takes.
async fn make_room(tasks: &mut JoinSet<()>, clients: &mut VecDeque<Client>, max_clients: usize) {
    loop {
        while tasks.try_join_next().is_some() {}
        clients.retain(|client| !client.task.is_finished());
        if clients.len() < max_clients {
            return;
        }
        let idle = clients.iter().filter_map(|client| {
            let since = (*client.idle_since.upgrade()?.borrow())?;
            (since.elapsed() >= GRACE).then_some((since, client))
        });
        if let Some((_, longest)) = idle.min_by_key(|(since, _)| *since) {
            longest.task.abort();
        }
        let _ = timeout(PAUSE, tasks.join_next()).await;
    }
}

async fn serve_connection(
    stream: TcpStream,
    app: Router,
    idle_since: Arc<IdleSince>,
    mut stopping: watch::Receiver<()>,
) {
    let mut stream = TimeoutWriter::new(stream);
    stream.set_timeout(Some(CLIENT_TIMEOUT));
    let app = TowerToHyperService::new(app);
    let respond = service_fn(|request: Request<Incoming>| {
        let response = app.call(request.map(|body| idle_while_awaited(body, idle_since.clone())));
        let idle_since = idle_since.clone();
        async move {
            idle_since.send_replace(None);
            let response = response.await;
            idle_since.send_replace(Some(Instant::now()));
            response
        }
    });
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(CLIENT_TIMEOUT)
            .serve_connection(TokioIo::new(Box::pin(stream)), respond)
    );
    // An error is the client's: it has gone away, timed out or not spoken HTTP.
    tokio::select! {
        _ = &mut connection => return,
        _ = stopping.changed() => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}

/// Counts a client as idle from the first wait for its body until the end of it. One that sends a
/// byte now and then is no less idle than one that sends nothing.
fn idle_while_awaited(body: Incoming, idle_since: Arc<IdleSince>) -> Body {
    let mut chunks = Body::new(body).into_data_stream();
    Body::from_stream(stream::poll_fn(move |context| {
        let next = chunks.poll_next_unpin(context);
        idle_since.send_modify(|since| match next {
            Poll::Pending => *since = since.or(Some(Instant::now())),
            Poll::Ready(Some(Ok(_))) => {}
            Poll::Ready(None | Some(Err(_))) => *since = None,
        });
        next
    }))
}
