//! One connection, which declares the exchange and the queues when it opens.

use lapin::options::{
    BasicPublishOptions, ConfirmSelectOptions, ExchangeDeclareOptions, QueueDeclareOptions,
};
use lapin::types::{AMQPValue, FieldTable};
use lapin::{
    BasicProperties, Channel, Confirmation, Connection, ConnectionProperties,
    DefaultConnectionBuilder, ExchangeKind, PublisherConfirm,
};

use super::RabbitMq;
use crate::broker::QueueMessage;
use crate::error::BoxError;

const PERSISTENT: u8 = 2;

pub(super) struct BrokerConnection {
    pub connection: Connection,
    channel: Channel,
    /// How many queues there are, with those left over from a larger `broker_queues`.
    pub queues: usize,
}

impl BrokerConnection {
    pub async fn open(broker: &RabbitMq) -> Result<Self, BoxError> {
        let properties = ConnectionProperties::default().with_connection_name("thorn".into());
        let builder = DefaultConnectionBuilder::new()?
            .with_uri(broker.uri.clone())
            .with_properties(properties);
        let connection = builder.with_tls_config(broker.tls()).connect().await?;
        let channel = connection.create_channel().await?;
        channel.confirm_select(ConfirmSelectOptions::default()).await?;
        let durable = ExchangeDeclareOptions { durable: true, ..Default::default() };
        channel
            .exchange_declare(
                broker.exchange.as_str().into(),
                ExchangeKind::Topic,
                durable,
                FieldTable::default(),
            )
            .await?;

        let mut arguments = FieldTable::default();
        arguments.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
        channel
            .queue_declare(
                broker.dead_letters().into(),
                QueueDeclareOptions::durable(),
                arguments.clone(),
            )
            .await?;
        arguments.insert("x-single-active-consumer".into(), true.into());
        // With no limit a returned message would go to the back, and with RabbitMQ 4's default it
        // would be dropped.
        arguments.insert("x-delivery-limit".into(), AMQPValue::LongInt(i32::MAX));
        for index in 0..broker.queues {
            channel
                .queue_declare(
                    broker.queue(index).into(),
                    QueueDeclareOptions::durable(),
                    arguments.clone(),
                )
                .await?;
        }

        // Asking for a queue that does not exist closes the channel.
        let probe = connection.create_channel().await?;
        let mut queues = broker.queues;
        while count(&probe, &broker.queue(queues)).await.is_ok() {
            queues += 1;
        }
        Ok(Self { connection, channel, queues })
    }

    pub fn is_open(&self) -> bool {
        self.channel.status().connected()
    }

    pub fn is_blocked(&self) -> bool {
        self.connection.status().blocked()
    }

    pub async fn count(&self, queue: &str) -> Result<u64, BoxError> {
        count(&self.channel, queue).await
    }

    pub async fn publish(
        &self,
        broker: &RabbitMq,
        messages: &[QueueMessage],
    ) -> Result<(), BoxError> {
        let mut sends = Vec::new();
        for message in messages {
            let properties = BasicProperties::default()
                .with_message_id(message.id.to_string().into())
                .with_type(message.name.as_str().into())
                .with_content_type("application/json".into());
            let queue = broker.queue((message.partition % broker.queues as u64) as usize);
            sends.push(self.send("", queue, &message.body, properties.clone()));
            sends.push(self.send(
                &broker.exchange,
                message.name.clone(),
                &message.body,
                properties,
            ));
        }
        let mut refused = 0;
        for (index, confirmation) in
            futures_util::future::try_join_all(sends).await?.into_iter().enumerate()
        {
            // Another program's full queue must not stop the webhooks.
            match index % 2 {
                0 => confirmed(confirmation).await?,
                _ => refused += usize::from(!confirmation.await?.is_ack()),
            }
        }
        if refused > 0 {
            tracing::warn!(
                refused,
                "a queue that another program has bound to the exchange refused events"
            );
        }
        Ok(())
    }

    /// Stores a message in `queue` as it is.
    pub async fn publish_to_queue(
        &self,
        queue: String,
        body: &[u8],
        properties: BasicProperties,
    ) -> Result<(), BoxError> {
        confirmed(self.send("", queue, body, properties).await?).await
    }

    /// Only a message for a queue of Thorn's must be routed. Nobody need listen to the exchange.
    async fn send(
        &self,
        exchange: &str,
        key: String,
        body: &[u8],
        properties: BasicProperties,
    ) -> lapin::Result<PublisherConfirm> {
        let options = BasicPublishOptions { mandatory: exchange.is_empty(), ..Default::default() };
        self.channel
            .basic_publish(
                exchange.into(),
                key.into(),
                options,
                body,
                properties.with_delivery_mode(PERSISTENT),
            )
            .await
    }
}

async fn count(channel: &Channel, queue: &str) -> Result<u64, BoxError> {
    let passive = QueueDeclareOptions { passive: true, ..Default::default() };
    Ok(channel
        .queue_declare(queue.into(), passive, FieldTable::default())
        .await?
        .message_count()
        .into())
}

async fn confirmed(confirmation: PublisherConfirm) -> Result<(), BoxError> {
    match confirmation.await? {
        Confirmation::Ack(None) => Ok(()),
        Confirmation::Ack(Some(_)) => {
            Err("a message could not be routed; its queue will be declared again".into())
        }
        _ => Err("it refused a message".into()),
    }
}
